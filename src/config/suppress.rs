//! The `[[suppress]]` tables: findings that the kernel's authors have judged and accept.

use serde::{Deserialize, Serialize};

use crate::debuginfo::Program;
use crate::error::suggestion;
use crate::report::Finding;
use crate::report::names::{name_fits, path_fits, type_fits, untagged};
use crate::semantics::Class;

/// Covers the findings that meet all of its conditions.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Suppression {
    function: Option<String>,
    file: Option<String>,
    #[serde(rename = "type")]
    ty: Option<String>,
    class: Option<Class>,
    pub reason: String,
    /// The file and line of the table.
    #[serde(skip)]
    pub place: String,
}

impl Suppression {
    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.reason.trim().is_empty() {
            return Err("a suppression needs a `reason` that says why the finding is acceptable");
        }
        match (&self.function, &self.file, &self.ty, self.class) {
            (None, None, None, None) => Err("a suppression needs a `function`, a `file`, a `type` or a `class`"),
            _ => Ok(()),
        }
    }

    /// A suggestion if a name looks misspelt. It is no error, since a function that is always inlined has no symbol.
    pub fn slip(&self, program: &Program) -> String {
        let exact = |name: &&str| !name.contains(['*', '?', '.']);
        match (self.function.as_deref().filter(exact), self.ty.as_deref().filter(exact)) {
            (Some(function), _) if program.symbols_named(function).is_empty() => {
                suggestion(function, program.symbols().into_iter().map(|symbol| symbol.name))
            }
            (_, Some(ty)) if program.type_named(ty).is_none() => suggestion(untagged(ty), program.type_names()),
            _ => String::new(),
        }
    }

    pub fn covers(&self, finding: &Finding) -> bool {
        // The read's frames at its own instruction are the functions that it is inlined into.
        let read = &finding.read;
        let inlined = read.backtrace.iter().take_while(|frame| frame.pc == read.at.pc);
        let mut places = inlined.chain(finding.earlier.iter().map(|earlier| &earlier.at)).chain([&finding.write.at]);
        let holder = read.field.as_deref().and_then(|field| field.split('.').next());
        let types = [read.ty.as_deref(), read.bound.as_deref(), holder, read.field.as_deref()];

        let meets = |pattern: &Option<String>, name: Option<&str>, fits: fn(&str, &str) -> bool| {
            pattern.as_ref().is_none_or(|pattern| name.is_some_and(|name| fits(pattern.trim_end_matches('?'), name)))
        };
        self.class.is_none_or(|class| class.number() == finding.class)
            && types.into_iter().any(|ty| meets(&self.ty, ty, type_fits))
            && places.any(|at| {
                meets(&self.function, at.function.as_deref(), name_fits)
                    && meets(&self.file, at.file.as_deref(), path_fits)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_conditions_must_hold() {
        let finding: Finding = serde_json::from_str(
            r#"{"class": 5, "write": {"function": "copy", "file": "/k/ipc.cpp"},
                "read": {"pc": 1, "type": "TCB *", "field": "TCB.next", "backtrace": [
                    {"function": "list<TCB>::pop", "file": "/k/list.h", "pc": 1},
                    {"function": "schedule", "pc": 1}, {"function": "timer", "pc": 2}]}}"#,
        )
        .unwrap();
        let covers =
            |rule: &str| toml::from_str::<Suppression>(&format!("reason = 'r'\n{rule}")).unwrap().covers(&finding);
        for rule in ["function = 'pop'", "function = 'schedule'", "file = 'ipc.*'", "type = 'TCB'", "class = 5"] {
            assert!(covers(rule), "{rule}");
        }
        for rule in ["function = 'timer'", "function = 'pop'\nclass = 1", "function = 'pop'\nfile = 'ipc.cpp'"] {
            assert!(!covers(rule), "{rule}");
        }
    }
}
