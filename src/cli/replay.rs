//! `tysem replay`: runs scenarios, and compares what happens with what they expect.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use clap::{ArgGroup, Args, ValueHint};

use super::console::ConsoleOptions;
use super::options::ModeArgs;
use super::outputs::ReportArgs;
use super::run::{Extras, Job};
use super::{Status, diagnostics, print};
use crate::error::{Error, Result};
use crate::guest::Level;
use crate::report::Report;
use crate::report::style::{ERROR, NOTE, PLAIN, STRONG, Text, counted};
use crate::scenario::Scenario;
use crate::semantics::Variant;
use crate::session::{Run, Session};
use crate::trace::TraceArgs;

/// The width of a variant's column in the table.
const COLUMN: usize = 14;

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).args(["scenarios", "all", "list"]).multiple(true))]
pub struct ReplayArgs {
    /// A bundled scenario or a scenario file; several give a table
    #[arg(value_name = "NAME|FILE", value_hint = ValueHint::FilePath)]
    scenarios: Vec<String>,
    /// Run each of them, or every bundled one, under each variant and with both builds of the bundled guest
    #[arg(long, conflicts_with = "trace")]
    all: bool,
    /// List the bundled scenarios
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print every access, as `tysem trace --scenario` does
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    mode: ModeArgs,
    #[command(flatten)]
    reports: ReportArgs,
}

impl ReplayArgs {
    pub fn run(self) -> Result<Status> {
        let mut scenarios = match &self.scenarios[..] {
            [] => Scenario::bundled()?,
            names => names.iter().map(|name| Scenario::find(name)).collect::<Result<_>>()?,
        };
        if self.list {
            return list(&scenarios);
        }
        if !self.all && scenarios.len() == 1 {
            return self.one(scenarios.remove(0));
        }
        if self.trace || self.reports.files().next().is_some() {
            return Err(Error::new("a report or a trace is of one run, so it needs a single scenario"));
        }
        table(&scenarios, &self.mode)
    }

    fn one(self, scenario: Scenario) -> Result<Status> {
        if !scenario.description.is_empty() {
            diagnostics::say(Text::default().labelled(STRONG, &scenario.name, scenario.description.trim()));
        }
        let mut run = Run::of(scenario.clone());
        self.mode.apply(&mut run);
        let job = Job {
            run,
            extras: Extras { reports: self.reports, ..Extras::default() },
            console: ConsoleOptions { capture: true, ..ConsoleOptions::default() },
            trace: self.trace.then(TraceArgs::default),
        };
        let (report, session) = job.carry_out()?;
        if report.end.quiet {
            return Ok(Status::Clean);
        }
        let differences = scenario.expect.differences(&report, &session.loaded.names.sources);
        let mut text = Text::default();
        for difference in &differences {
            text.labelled(ERROR, &scenario.name, difference);
        }
        if differences.is_empty() {
            text.labelled(
                NOTE,
                &scenario.name,
                format_args!("as expected under the {} semantics", report.run.semantics),
            );
        }
        diagnostics::say(&text);
        Ok(if differences.is_empty() { Status::Clean } else { Status::Findings })
    }
}

fn name_width(scenarios: &[Scenario]) -> usize {
    scenarios.iter().map(|scenario| scenario.name.chars().count()).chain(["scenario".len()]).max().unwrap_or(0) + 2
}

fn list(scenarios: &[Scenario]) -> Result<Status> {
    let (mut text, width) = (Text::default(), name_width(scenarios));
    for Scenario { name, description, .. } in scenarios {
        text.line(STRONG, format_args!("{name:width$}")).then(PLAIN, description.trim().lines().next().unwrap_or(""));
    }
    print(&text).map(|()| Status::Clean)
}

/// One run of the table.
struct Outcome {
    variant: Variant,
    found: String,
    differences: Vec<String>,
}

impl Outcome {
    fn is_wrong(&self) -> bool {
        !self.differences.is_empty()
    }
}

/// One scenario with one build of its guest, under each of its variants.
fn row(scenario: &Scenario, level: Option<Level>, mode: &ModeArgs) -> Result<Vec<Outcome>> {
    let chosen = |variant: &Variant| mode.semantics.is_none_or(|only| only == *variant);
    let outcome = |variant| {
        let mut run = Run::of(scenario.clone()).variant(variant);
        mode.apply(&mut run);
        run.level = level.unwrap_or(run.level);
        let mut session = Session::start(&run)?;
        let report = session.run_quietly();
        let differences = scenario.expect.differences(&report, &session.loaded.names.sources);
        Ok(Outcome { variant, found: classes(&report), differences })
    };
    scenario.all_variants().into_iter().filter(chosen).map(outcome).collect()
}

/// `class 5`, `class 1+4`, or `no finding`.
fn classes(report: &Report) -> String {
    let mut classes: Vec<_> = report.findings.iter().map(|finding| finding.class.to_string()).collect();
    classes.sort();
    classes.dedup();
    if classes.is_empty() { "no finding".into() } else { format!("class {}", classes.join("+")) }
}

fn table_line(heading: &str, outcomes: &[Outcome]) -> Text {
    let mut line = Text::default();
    line.line(PLAIN, heading);
    for &variant in Variant::ALL {
        let outcome = outcomes.iter().find(|outcome| outcome.variant == variant);
        let style = if outcome.is_some_and(Outcome::is_wrong) { ERROR } else { PLAIN };
        line.then(style, format_args!("{:COLUMN$}", outcome.map_or("-", |outcome| &outcome.found)));
    }
    let (style, verdict) = if outcomes.iter().any(Outcome::is_wrong) { (ERROR, "FAILED") } else { (NOTE, "ok") };
    line.then(style, verdict);
    line
}

fn table(scenarios: &[Scenario], mode: &ModeArgs) -> Result<Status> {
    let levels = |scenario: &Scenario| match mode.level() {
        _ if !scenario.bundled_guest || scenario.guest_level.is_some() => vec![None],
        Some(level) => vec![Some(level)],
        None => Level::ALL.iter().copied().map(Some).collect(),
    };
    let rows: Vec<_> =
        scenarios.iter().flat_map(|each| levels(each).into_iter().map(move |level| (each, level))).collect();
    let width = name_width(scenarios);
    let variants: String = Variant::ALL.iter().map(|variant| format!("{variant:COLUMN$}")).collect();
    print(Text::default().line(STRONG, format_args!("{:width$}guest  {variants}result", "scenario")))?;

    let (mut runs, mut failed) = (0, 0);
    let mut complaints = Text::default();
    let show = |&(scenario, level): &(&Scenario, Option<Level>), outcomes: Result<Vec<Outcome>>| {
        let outcomes = outcomes?;
        let level = level.map(|level| format!("-{}", level.name())).unwrap_or_default();
        for Outcome { variant, differences, .. } in outcomes.iter().filter(|outcome| outcome.is_wrong()) {
            complaints.labelled(ERROR, &format!("{} {level} {variant}", scenario.name), differences.join("\n"));
            failed += 1;
        }
        runs += outcomes.len() as u64;
        print(&table_line(&format!("{:width$}{level:7}", scenario.name), &outcomes))
    };
    in_parallel(&rows, |&(scenario, level)| row(scenario, level, mode), show)?;
    diagnostics::say(&complaints);
    let verdict = if failed == 0 { "all as expected".into() } else { format!("{failed} not as expected") };
    print(Text::default().line(STRONG, format_args!("{}, {verdict}", counted(runs, "run"))))?;
    Ok(if failed == 0 { Status::Clean } else { Status::Findings })
}

/// Does the work on all processors, and hands the results over in order as they come.
fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
    mut take: impl FnMut(&T, R) -> Result<()>,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let (senders, receivers): (Vec<_>, Vec<_>) = items.iter().map(|_| mpsc::channel()).unzip();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            let (senders, next, work) = (senders.clone(), &next, &work);
            scope.spawn(move || {
                // A send fails once the taker has given up, which ends the work.
                let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                claims
                    .take_while(|&index| index < items.len())
                    .all(|index| senders[index].send(work(&items[index])).is_ok())
            });
        }
        drop(senders);
        items.iter().zip(receivers).try_for_each(|(item, result)| take(item, result.recv().map_err(Error::new)?))
    })
}
