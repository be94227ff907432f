//! `tysem sensitivity`: prints what the enumeration of `semantics::sensitivity` finds.

use std::fmt::Display;

use clap::Args;

use super::{Status, print};
use crate::error::{Error, Result};
use crate::report::style::{ERROR, NOTE, PLAIN, STRONG, Text};
use crate::semantics::sensitivity::{Lemma, Model, Modification, Restriction, USED, larger_family_detects_less};
use crate::semantics::structures::BuiltIn;
use crate::semantics::{Family, NameError, Variant};

pub const EXAMPLES: &str = "\
Examples:
  tysem sensitivity
  tysem sensitivity --assume zero
  tysem sensitivity --family bool-gcc,bool-0-1,bool-2-3
  tysem sensitivity --family parity,address-keyed --size 2";

const LABEL_WIDTH: usize = 38;
const COLUMN_WIDTH: usize = 11;

#[derive(Args)]
pub struct SensitivityArgs {
    /// Examine the family of these built-in structures, not the three variants
    #[arg(long, value_name = "STRUCTURE", value_delimiter = ',')]
    family: Vec<BuiltIn>,
    /// The size of those structures, in bytes [default: 1]
    #[arg(long, value_name = "N", requires = "family", value_parser = clap::value_parser!(u8).range(1..=2))]
    size: Option<u8>,
    /// Show what an assumption costs: `total`, or one of those of `tysem run` [default: total, without --family]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    assume: Vec<Restriction>,
}

/// A model with the heading of its column.
type Column = (&'static str, Model);

impl SensitivityArgs {
    pub fn run(self) -> Result<Status> {
        let is_tour = self.family.is_empty() && self.assume.is_empty();
        let columns = self.columns().map_err(Error::new)?;
        let sizes: Vec<_> =
            columns.iter().map(|(name, model)| format!("{name} {}", model.family().members().len())).collect();
        let mut text = Text::default();
        text.line(PLAIN, format_args!("By enumeration on a memory of {USED} bytes. Members: {}.", sizes.join(", ")));
        text.line(PLAIN, "T is the type that is read. U1 is another type of its size, and U2 a wider one.");

        let (verdicts, lemmas) = (["detected", "MISSED"], ["met", "NOT MET"]);
        table(&mut text, "Type sensitivity (Definition 2)", &columns, Modification::ALL, verdicts, Model::miss);
        table(&mut text, "Conditions of the lemmas", &columns, Lemma::ALL, lemmas, Model::unmet);
        for restriction in if is_tour { vec![Restriction::Total] } else { self.assume } {
            let restricted: Vec<_> = columns.iter().map(|(name, model)| (*name, model.assuming(restriction))).collect();
            text.blank().line(STRONG, format_args!("The cost of `{restriction}`: {}", restriction.demands()));
            match restricted.iter().find(|(_, model)| model.family().members().is_empty()) {
                Some(_) => _ = text.line(PLAIN, "No member meets the assumption."),
                None => {
                    table(&mut text, "Type sensitivity with it", &restricted, Modification::ALL, verdicts, Model::miss)
                }
            }
        }
        if is_tour {
            text.blank().line(STRONG, "A larger family can detect less (section 5): a device writes to address 1");
            for (family, miss) in larger_family_detects_less() {
                let verdict = miss.map_or("sensitive".into(), |program| format!("MISSED in: {program}"));
                text.line(PLAIN, format_args!("  {family}: {verdict}"));
            }
        }
        print(&text).map(|()| Status::Clean)
    }

    fn columns(&self) -> std::result::Result<Vec<Column>, NameError> {
        if self.family.is_empty() {
            return Ok(Variant::ALL.iter().map(|&variant| (variant.name(), Model::of_variant(variant))).collect());
        }
        let members = self.family.iter().map(|built_in| built_in.with_size(self.size.unwrap_or(1).into()));
        Ok(vec![("family", Model::new(members.collect::<std::result::Result<Family, _>>()?)?)])
    }
}

/// One row for each question and one column for each model, and below them the evidence for each failure.
fn table<Q: Copy + Display, E: Display>(
    text: &mut Text,
    title: &str,
    columns: &[Column],
    questions: &[Q],
    [good, bad]: [&str; 2],
    failure: impl Fn(&Model, Q) -> Option<E>,
) {
    let cell = |word: &str, index: usize| {
        let width = if index + 1 < columns.len() { COLUMN_WIDTH } else { 0 };
        format!("{word:width$}")
    };
    text.blank().line(STRONG, format_args!("{title:LABEL_WIDTH$}"));
    for (index, (name, _)) in columns.iter().enumerate() {
        text.then(STRONG, cell(name, index));
    }
    let mut evidence = Vec::new();
    for &question in questions {
        text.line(PLAIN, format_args!("{question:LABEL_WIDTH$}"));
        for (index, (name, model)) in columns.iter().enumerate() {
            let failure = failure(model, question);
            let (style, word) = if failure.is_some() { (ERROR, bad) } else { (NOTE, good) };
            text.then(style, cell(word, index));
            evidence.extend(failure.map(|failure| format!("  {name}, {question}: {failure}")));
        }
    }
    if !evidence.is_empty() {
        text.blank().line(PLAIN, "Counterexamples:");
    }
    for line in evidence {
        text.line(PLAIN, line);
    }
}
