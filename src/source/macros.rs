//! Expands the macros in a statement, as `container_of` and many accessors hide their casts in one.
//!
//! The build's options are not known, so no `#if` is evaluated. A macro whose definitions differ stays as it is.

use std::cell::OnceCell;
use std::path::Path;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::files::{File, FileNumber, FileSet, Files, tidy};
use super::tokens::{Token, arguments, is_word, lex};

/// A statement that grows past this many tokens, or nests macros deeper, is not read.
const MOST_TOKENS: usize = 8192;
const DEEPEST: usize = 48;
/// A header with nothing but macros is not in the line table. It is looked for in at most this many folders.
const MOST_FOLDERS: usize = 48;
const MOST_FILES: usize = 4096;
/// These mean the same everywhere, however they are defined.
const BUILT_IN: [&str; 5] = ["offsetof", "va_arg", "NULL", "bool", "typeof"];

#[derive(PartialEq, Eq)]
struct Definition {
    /// None for a macro without parentheses.
    parameters: Option<Vec<Rc<str>>>,
    is_variadic: bool,
    body: Vec<Rc<str>>,
}

/// A `#define`, of which most are never used.
struct Place {
    file: Rc<File>,
    /// Where its name starts.
    start: usize,
    definition: OnceCell<Box<Definition>>,
}

impl Place {
    fn definition(&self) -> &Definition {
        self.definition.get_or_init(|| Definition::at(self).into())
    }
}

#[derive(Default)]
pub struct Macros {
    places: FxHashMap<Box<str>, SmallVec<[Place; 1]>>,
    /// The files that have been scanned, with those that they include.
    includes: FxHashMap<FileNumber, Vec<Rc<File>>>,
}

impl Definition {
    fn at(place: &Place) -> Self {
        let mut tokens = lex(&place.file.text[place.start..]).take_while(|(_, text)| *text != "\n").peekable();
        let name_len = tokens.next().map_or(0, |(_, name)| name.len());
        let (mut parameters, mut is_variadic) = (None, false);
        if tokens.next_if(|token| *token == (name_len, "(")).is_some() {
            let list: Vec<_> = tokens.by_ref().map(|(_, text)| text).take_while(|text| *text != ")").collect();
            is_variadic = list.last() == Some(&"...");
            let name =
                |part: &[&str]| Some(if *part.first()? == "..." { "__VA_ARGS__".into() } else { part[0].into() });
            parameters = Some(list.split(|text| *text == ",").filter_map(name).collect());
        }
        Self { parameters, is_variadic, body: tokens.map(|(_, text)| text.into()).collect() }
    }
}

impl Macros {
    /// Learns the macros of a unit's files and of those that they include, and returns all those files.
    pub fn include(&mut self, mut pending: Vec<Rc<File>>, files: &Files) -> FileSet {
        let listed = pending.clone();
        let mut folders = Vec::new();
        for folder in listed.iter().flat_map(|file| Path::new(&file.path).ancestors().skip(1).take(3)) {
            if folders.len() < MOST_FOLDERS
                && !folders.iter().any(|known: &&Path| known.as_os_str() == folder.as_os_str())
            {
                folders.push(folder);
            }
        }
        let (mut included, mut count) = (FileSet::default(), 0);
        while let Some(file) = pending.pop().filter(|_| count < MOST_FILES) {
            let is_new = included.insert(file.number);
            count += usize::from(is_new);
            if is_new && !file.has_changed() {
                if !self.includes.contains_key(&file.number) {
                    let includes = self.scan(&file, &folders, files);
                    self.includes.insert(file.number, includes);
                }
                pending.extend(self.includes[&file.number].iter().filter(|it| !included.contains(it.number)).cloned());
            }
        }
        included
    }

    fn scan(&mut self, file: &Rc<File>, folders: &[&Path], files: &Files) -> Vec<Rc<File>> {
        let mut includes = Vec::new();
        for (hash, _) in file.text.match_indices('#') {
            if file.text[..hash].trim_end_matches([' ', '\t']).chars().next_back().is_some_and(|it| it != '\n') {
                continue;
            }
            let mut tokens = lex(&file.text[hash..]).skip(1);
            match (tokens.next(), tokens.next()) {
                (Some((_, "define")), Some((at, name))) if is_word(name) && !BUILT_IN.contains(&name) => {
                    self.places.entry(name.into()).or_default().push(Place {
                        file: file.clone(),
                        start: hash + at,
                        definition: OnceCell::new(),
                    });
                }
                (Some((_, "include")), Some((at, opening))) if opening.starts_with(['"', '<']) => {
                    let name = file.text[hash + at + 1..].split(['"', '>', '\n']).next().unwrap_or_default();
                    let own = Path::new(&file.path).parent().filter(|_| opening != "<");
                    let paths = own.into_iter().chain(folders.iter().copied()).map(|it| tidy(&it.join(name)));
                    let mut found = paths.filter(|path| files.may_have(path));
                    includes.extend(found.find_map(|path| files.included(&path.to_string_lossy(), file)));
                }
                _ => {}
            }
        }
        includes
    }

    pub fn has(&self, name: &str, included: &FileSet) -> bool {
        self.places.get(name).is_some_and(|all| all.iter().any(|it| included.contains(it.file.number)))
    }

    fn definition(&self, name: &str, included: &FileSet) -> Option<&Definition> {
        let places = self.places.get(name)?.iter().filter(|it| included.contains(it.file.number));
        let all: SmallVec<[_; 4]> = places.filter(|it| !it.file.has_changed()).map(Place::definition).collect();
        // An annotation, as `__user`, is nothing in some builds.
        let nothing = all.iter().position(|it| it.parameters.is_none() && it.body.is_empty());
        let only = (!all.is_empty() && all[1..].iter().all(|it| *it == all[0])).then_some(0);
        Some(all[only.or(nothing)?])
    }

    /// Whether a macro only ever stands for attributes and specifiers, as `__init` and `ALWAYS_INLINE` do.
    fn is_annotation(&self, name: &str, included: &FileSet, depth: usize) -> bool {
        const SPECIFIERS: [&str; 7] = ["attribute", "inline", "static", "extern", "declspec", "section", "["];
        let is_own = |it: &&Place| included.contains(it.file.number);
        let mut all = self.places.get(name).into_iter().flatten().filter(is_own).map(Place::definition).peekable();
        let annotates = |first: &Rc<str>| {
            SPECIFIERS.contains(&first.trim_matches('_')) || depth > 0 && self.is_annotation(first, included, depth - 1)
        };
        all.peek().is_some() && all.all(|it| it.parameters.is_none() && it.body.first().is_none_or(annotates))
    }

    /// The text with spaces in place of such macros, which no grammar expects.
    pub fn without_annotations(&self, text: &str, included: &FileSet) -> String {
        let (mut plain, mut in_directive, mut known) = (text.to_owned(), false, FxHashMap::default());
        for (at, token) in lex(text) {
            in_directive = token == "#" || in_directive && token != "\n";
            if !in_directive
                && is_word(token)
                && *known.entry(token).or_insert_with(|| self.is_annotation(token, included, 3))
            {
                plain.replace_range(at..at + token.len(), &" ".repeat(token.len()));
            }
        }
        plain
    }

    pub fn expand(&self, tokens: Vec<Token>, included: &FileSet) -> Option<Vec<Token>> {
        Expansion { macros: self, included, active: Vec::new(), depth: 0, room: 8 * MOST_TOKENS }.all(&tokens)
    }
}

struct Expansion<'a> {
    macros: &'a Macros,
    included: &'a FileSet,
    /// A macro is not expanded within itself.
    active: Vec<Rc<str>>,
    depth: usize,
    /// How many more tokens may be looked at.
    room: usize,
}

impl Expansion<'_> {
    fn all(&mut self, tokens: &[Token]) -> Option<Vec<Token>> {
        self.room = self.room.checked_sub(tokens.len()).filter(|_| self.depth < DEEPEST)?;
        self.depth += 1;
        let (mut expanded, mut rest) = (Vec::with_capacity(tokens.len()), tokens);
        while let Some((token, after)) = rest.split_first() {
            rest = after;
            let mut name = Some(token.clone());
            // What a macro ends with may be the name of another, whose arguments follow.
            while let Some(latest) = &name
                && let Some((mut body, taken)) = self.one(latest, rest)?
            {
                rest = &rest[taken..];
                let calls = taken == 0 && rest.first().is_some_and(|next| next.is("("));
                name = body.pop_if(|last| calls && last.is_word() && last.text != latest.text);
                expanded.append(&mut body);
                self.room = self.room.checked_sub(1)?;
            }
            expanded.extend(name);
        }
        self.depth -= 1;
        (expanded.len() <= MOST_TOKENS).then_some(expanded)
    }

    /// What `name` expands to, if it is a macro, and how many of the tokens after it are its arguments.
    fn one(&mut self, name: &Token, after: &[Token]) -> Option<Option<(Vec<Token>, usize)>> {
        let may_expand = name.is_word() && !self.active.contains(&name.text);
        let Some(definition) = may_expand.then(|| self.macros.definition(&name.text, self.included)).flatten() else {
            return Some(None);
        };
        let (mut given, mut taken) = (Vec::new(), 0);
        if let Some(parameters) = &definition.parameters {
            let Some(found) = arguments(after) else { return Some(None) };
            (given, taken) = found;
            if definition.is_variadic && given.len() > parameters.len() {
                let named = parameters.len().checked_sub(1)?;
                let start = 1 + given[..named].iter().map(|it| it.len() + 1).sum::<usize>();
                given[named] = &after[start..taken - 1];
            }
        }
        let body = self.substitute(definition, &given, name)?;
        self.active.push(name.text.clone());
        let body = self.all(&body)?;
        self.active.pop();
        Some(Some((body, taken)))
    }

    fn substitute(&mut self, definition: &Definition, given: &[&[Token]], name: &Token) -> Option<Vec<Token>> {
        let (mut result, body) = (Vec::<Token>::with_capacity(definition.body.len()), &definition.body);
        for (index, text) in body.iter().enumerate().filter(|(_, text)| !["#", "##"].contains(&&***text)) {
            let before = index.checked_sub(1).map(|it| &*body[it]);
            let is_pasted = before == Some("##") || body.get(index + 1).is_some_and(|next| &**next == "##");
            let parameter = definition.parameters.iter().flatten().position(|it| it == text);
            let mut tokens: SmallVec<[Token; 1]> = match parameter.map(|it| given.get(it).copied().unwrap_or_default())
            {
                Some(_) if before == Some("#") => smallvec![name.respelled("\"\"")],
                Some(argument) if is_pasted => argument.into(),
                Some(argument) => self.all(argument)?.into(),
                None => smallvec![Token { text: text.clone(), at: name.at }],
            };
            match result.last_mut().filter(|_| before == Some("##")) {
                Some(last) if last.is(",") && tokens.is_empty() => drop(result.pop()),
                Some(last) if !last.is(",") && !tokens.is_empty() => {
                    last.text = format!("{}{}", last.text, tokens.remove(0).text).into();
                }
                _ => {}
            }
            self.room = self.room.checked_sub(tokens.len())?;
            result.extend(tokens.into_iter().map(|token| Token { at: name.at, ..token }));
        }
        Some(result)
    }
}
