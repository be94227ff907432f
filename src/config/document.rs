//! A TOML file that can say on which of its lines something is wrong.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toml::Spanned;

use crate::error::{Error, Result, suggestion};
use crate::files;

/// The text of a configuration or a scenario. The default stands for the command line.
#[derive(Clone, Debug, Default)]
pub struct Document {
    pub path: PathBuf,
    text: String,
}

impl Document {
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self::new(path, files::read_text(path)?))
    }

    pub fn new(path: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: path.into(), text: text.into() }
    }

    /// The folder that the file's relative paths start from.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Parses a format of this version. That is judged first, as a later one may have keys that are unknown here.
    pub fn parse<T: DeserializeOwned>(&self, version: u32) -> Result<T> {
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<Spanned<u32>>,
        }
        let explain = |error: toml::de::Error| self.error(error.span().unwrap_or_default(), plain(error.message()));
        match toml::from_str::<Versioned>(&self.text).map_err(explain)?.version {
            Some(found) if *found.get_ref() != version => Err(self.error(
                found.span(),
                format!("this file has version {}, and this tysem reads version {version}", found.get_ref()),
            )),
            _ => toml::from_str(&self.text).map_err(explain),
        }
    }

    /// `file:line`, or nothing for what did not come from a file.
    pub fn place(&self, span: &Range<usize>) -> Option<String> {
        let before = self.text.get(..span.start).filter(|_| span.end > 0)?;
        Some(format!("{}:{}", self.path.display(), 1 + before.matches('\n').count()))
    }

    pub fn error(&self, span: Range<usize>, message: impl Display) -> Error {
        match self.place(&span) {
            Some(place) => Error::new(format!("{place}: {message}")),
            None if self.text.is_empty() => Error::new(message),
            None => Error::in_file(&self.path, message),
        }
    }
}

/// Rewords serde's complaints for the author of a TOML file, with a suggestion for a misspelt word.
fn plain(message: &str) -> String {
    let message = message.trim_end().replace("unknown field", "unknown key").replace("missing field", "missing key");
    let message = message.replace("unknown variant", "unknown value");
    let lists = message.split_once(", expected ").or(message.split_once("; the choices are "));
    let Some((complaint, choices)) = lists.filter(|_| message.starts_with("unknown")) else { return message };
    let choices = choices.trim_start_matches("one of ").replace(" or ", ", ").replace('`', "");
    match suggestion(complaint.split('`').nth(1).unwrap_or_default(), choices.split(", ")) {
        near if near.is_empty() => format!("{complaint}; the choices are {choices}"),
        near => format!("{complaint}{near}"),
    }
}

/// The name of a function, a type or a file. One that ends in `?` may be absent from a build.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Name(Spanned<String>);

impl Name {
    pub fn text(&self) -> &str {
        self.0.get_ref().trim_end_matches('?').trim()
    }

    pub fn is_optional(&self) -> bool {
        self.0.get_ref().ends_with('?')
    }

    pub fn span(&self) -> Range<usize> {
        self.0.span()
    }
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        Self(Spanned::new(0..0, text.to_owned()))
    }
}

/// Leaves a key out of a written file when it says nothing.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
