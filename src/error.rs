//! The error of a run that cannot start, or whose results cannot be saved.

use std::fmt::Display;
use std::path::Path;

/// Bad usage or bad input. The text names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    pub(crate) fn in_file(path: &Path, cause: impl Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

/// The end of a message about an unknown name: the nearest known one, if it is near enough to be a slip.
pub(crate) fn suggestion<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let unknown = unknown.to_lowercase();
    let tolerance = (unknown.len() / 3).max(1);
    known
        .into_iter()
        .filter(|name| name.as_ref().len().abs_diff(unknown.len()) <= tolerance)
        .map(|name| (strsim::osa_distance(&unknown, &name.as_ref().to_lowercase()), name.as_ref().to_owned()))
        .filter(|&(distance, _)| distance <= tolerance)
        .min()
        .map(|(_, name)| format!("; did you mean `{name}`?"))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggests_only_near_names() {
        assert_eq!(suggestion("kaloc", ["kfree", "kalloc"]), "; did you mean `kalloc`?");
        assert_eq!(suggestion("tcb", ["TCB", "tss"]), "; did you mean `TCB`?");
        assert_eq!(suggestion("schedule", ["kfree", "kalloc"]), "");
    }
}
