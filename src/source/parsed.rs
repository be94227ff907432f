//! Statements that have been parsed. Those of an inline function come up again in every function that calls it.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::files::FileNumber;
use super::tokens::Token;
use super::{Dialect, Statement};

/// With so many tokens, all is forgotten.
const MOST_TOKENS: usize = 1 << 18;

pub type IsType<'a> = &'a dyn Fn(&str) -> bool;
/// A dialect, a file, and the first byte of a statement.
type Place = (Dialect, FileNumber, usize);

/// A statement with all that it follows from.
struct Parse {
    tokens: Vec<Token>,
    /// The names that were asked about, and whether each is a type.
    answers: Vec<(Box<str>, bool)>,
    statement: Option<Rc<Statement>>,
}

#[derive(Default)]
pub struct Parsed {
    /// None for one that has been met once, as most only ever are.
    latest: FxHashMap<Place, Option<Box<Parse>>>,
    tokens: usize,
}

impl Parsed {
    /// `tokens` have their macros expanded, which another unit may do in another way.
    pub fn get(
        &mut self,
        place: Place,
        tokens: Vec<Token>,
        is_type: IsType,
        parse: impl FnOnce(&[Token], IsType) -> Option<Statement>,
    ) -> Option<Rc<Statement>> {
        let Some(known) = self.latest.get(&place) else {
            self.latest.insert(place, None);
            return parse(&tokens, is_type).map(Rc::new);
        };
        if let Some(known) = known.as_ref().filter(|known| known.tokens == tokens)
            && known.answers.iter().all(|(name, answer)| is_type(name) == *answer)
        {
            return known.statement.clone();
        }
        let answers = RefCell::new(Vec::new());
        let ask = |name: &str| {
            let answer = is_type(name);
            answers.borrow_mut().push((name.into(), answer));
            answer
        };
        let statement = parse(&tokens, &ask).map(Rc::new);
        self.tokens += tokens.len();
        if self.tokens > MOST_TOKENS {
            self.latest.values_mut().for_each(|known| *known = None);
            self.tokens = tokens.len();
        }
        let parse = Parse { tokens, answers: answers.into_inner(), statement: statement.clone() };
        self.latest.insert(place, Some(Box::new(parse)));
        statement
    }
}
