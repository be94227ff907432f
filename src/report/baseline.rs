//! Tells new findings from those of an earlier report.

use std::path::Path;

use rustc_hash::FxHashMap;
use serde::Deserialize;

use super::{Access, Finding, VERSION, keyword};
use crate::error::{Error, Result};
use crate::files;

/// How many findings of each identity an earlier report holds.
#[derive(Clone, Debug, Default)]
pub struct Baseline {
    counts: FxHashMap<String, usize>,
}

#[derive(Deserialize)]
struct Stored {
    findings: Vec<Finding>,
    /// A report made against a baseline can be the next baseline.
    #[serde(default)]
    known: Vec<Finding>,
}

impl Baseline {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&files::read_text(path)?).map_err(|cause| Error::in_file(path, cause))
    }

    fn parse(text: &str) -> std::result::Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let no_report = |cause| format!("not a report written by `--json`: {cause}");
        let Versioned { version } = serde_json::from_str(text).map_err(no_report)?;
        if version != VERSION {
            return Err(format!("this report has version {version}, and this tysem reads version {VERSION}"));
        }
        let stored: Stored = serde_json::from_str(text).map_err(no_report)?;
        let mut baseline = Self::default();
        for finding in stored.findings.iter().chain(&stored.known) {
            *baseline.counts.entry(finding.identity()).or_default() += 1;
        }
        Ok(baseline)
    }

    /// Whether the finding is an old one. Each old finding excuses one, so a second fault in a function still shows.
    pub fn excuse(&mut self, finding: &Finding) -> bool {
        let left = self.counts.get_mut(&finding.identity()).filter(|left| **left > 0);
        left.map(|left| *left -= 1).is_some()
    }
}

impl Finding {
    /// What stays the same of a finding when the kernel is edited, moved and rebuilt: no address, line or folder.
    pub(crate) fn identity(&self) -> String {
        let place = |access: &Access| {
            let file = access.at.file.as_deref().and_then(|file| file.rsplit('/').next());
            format!("{}:{}", file.unwrap_or_default(), access.at.function.as_deref().unwrap_or_default())
        };
        let what = self.read.field.as_deref().map(without_indices).or(self.read.ty.clone()).unwrap_or_default();
        format!("{} {} {what} {} {}", self.class, keyword(self.kind), place(&self.read), place(&self.write))
    }
}

/// `tcbs[2].mr[0]` as `tcbs[].mr[]`.
pub fn without_indices(path: &str) -> String {
    let mut pieces = path.split('[');
    let head = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(head, |path, piece| path + "[" + piece.trim_start_matches(|c: char| c.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finding(function: &str, file: &str, line: u32) -> String {
        format!(
            r#"{{"class": 5, "read": {{"function": "{function}", "file": "{file}", "line": {line}, "pc": {line}}}}}"#
        )
    }

    #[test]
    fn an_old_finding_excuses_one_that_moved() {
        let report = format!(r#"{{"version": 1, "findings": [{}]}}"#, finding("pop", "/old/list.c", 10));
        let mut baseline = Baseline::parse(&report).unwrap();
        let mut excuse = |json: String| baseline.excuse(&serde_json::from_str(&json).unwrap());
        assert!(!excuse(finding("push", "/old/list.c", 10)));
        assert!(excuse(finding("pop", "/new/list.c", 17)));
        assert!(!excuse(finding("pop", "/new/list.c", 19)));
    }

    #[test]
    fn other_files_are_refused() {
        assert!(Baseline::parse(r#"{"version": 2}"#).unwrap_err().contains("version 2"));
        assert!(Baseline::parse("[1").unwrap_err().contains("not a report"));
    }
}
