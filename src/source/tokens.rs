//! The tokens of the preprocessor, which works on text that is not yet C.

use std::ops::Range;
use std::rc::Rc;

use super::Position;
use super::files::File;

/// The operators of more than one character, longest first.
const OPERATORS: [&str; 26] = [
    "<<=", ">>=", "...", "->*", "->", "++", "--", "<<", ">>", "<=", ">=", "==", "!=", "&&", "||", "+=", "-=", "*=",
    "/=", "%=", "&=", "|=", "^=", "##", "::", ".*",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub text: Rc<str>,
    /// For all that a macro expands to, the place of its name, as compilers record it.
    pub at: Position,
}

impl Token {
    pub fn is(&self, text: &str) -> bool {
        &*self.text == text
    }

    pub fn is_word(&self) -> bool {
        is_word(&self.text)
    }

    pub fn respelled(&self, text: &str) -> Self {
        Self { text: text.into(), at: self.at }
    }
}

fn continues_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '$'
}

pub fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| continues_word(first) && !first.is_ascii_digit())
}

/// Each token with its offset, and each line break that is not escaped. Comments are left out.
pub fn lex(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let rest = &text[at..];
            let first = rest.chars().next()?;
            let (len, counts) = match first {
                '\\' if rest[1..].starts_with('\n') => (2, false),
                '\\' if rest[1..].starts_with("\r\n") => (3, false),
                '/' if rest.starts_with("//") => (rest.find('\n').unwrap_or(rest.len()), false),
                '/' if rest.starts_with("/*") => (rest[2..].find("*/").map_or(rest.len(), |end| end + 4), false),
                '"' | '\'' => (quoted_len(rest, first), true),
                '0'..='9' => (number_len(rest), true),
                _ if continues_word(first) => (rest.find(|it| !continues_word(it)).unwrap_or(rest.len()), true),
                _ if first.is_whitespace() => (first.len_utf8(), first == '\n'),
                '(' | ')' | '[' | ']' | '{' | '}' | ',' | ';' => (1, true),
                _ => (OPERATORS.iter().find(|it| rest.starts_with(**it)).map_or(first.len_utf8(), |it| it.len()), true),
            };
            at += len;
            if counts {
                return Some((at - len, &rest[..len]));
            }
        }
    })
}

fn quoted_len(text: &str, quote: char) -> usize {
    let mut characters = text.char_indices().skip(1);
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            '\n' => return at,
            _ if character == quote => return at + 1,
            _ => {}
        }
    }
    text.len()
}

fn number_len(text: &str) -> usize {
    let continues = |pair: &[u8]| match pair[1] {
        b'+' | b'-' => matches!(pair[0], b'e' | b'E' | b'p' | b'P'),
        byte => byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'\''),
    };
    1 + text.as_bytes().windows(2).take_while(|pair| continues(pair)).count()
}

/// The tokens of a statement. None if a directive cuts through it, as it is then unknown what was compiled.
pub fn in_file(file: &File, bytes: Range<usize>) -> Option<Vec<Token>> {
    let tokens = lex(file.text.get(bytes.clone())?).filter(|(_, text)| *text != "\n");
    tokens
        .map(|(at, text)| (text != "#").then(|| Token { text: text.into(), at: file.position(bytes.start + at) }))
        .collect()
}

/// The comma-separated parts within the parenthesis that `tokens` start with, and how many tokens it takes in all.
pub fn arguments(tokens: &[Token]) -> Option<(Vec<&[Token]>, usize)> {
    tokens.first().filter(|first| first.is("("))?;
    let (mut parts, mut start, mut depth) = (Vec::new(), 1, 0);
    for (index, token) in tokens.iter().enumerate() {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        if depth == 0 || depth == 1 && token.is(",") {
            parts.push(&tokens[start..index]);
            start = index + 1;
        }
        if depth == 0 {
            return Some((parts, index + 1));
        }
    }
    None
}
