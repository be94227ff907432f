//! What a run leaves behind: report files, and the closing lines.

use std::path::{Path, PathBuf};

use clap::Args;

use super::diagnostics;
use crate::error::Result;
use crate::files::AtomicFile;
use crate::report::source::Sources;
use crate::report::style::{NOTE, PLAIN, Text, grouped};
use crate::report::{Reason, Report, html, sarif};
use crate::session::Session;

#[derive(Args, Default)]
#[command(next_help_heading = "Reports")]
pub struct ReportArgs {
    /// Write the report as JSON, however the run ends
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write the report as SARIF 2.1.0
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// Write the report as one HTML page, with a picture of each object
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// List the N hottest instructions whose accesses have no type
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "20")]
    untyped: Option<usize>,
}

type Form = fn(&Report, &Sources) -> String;

impl ReportArgs {
    pub fn files(&self) -> impl Iterator<Item = (&Path, Form)> {
        let forms: [(_, Form); 3] =
            [(&self.json, |report, _| report.to_json()), (&self.sarif, sarif::log), (&self.html, html::page)];
        forms.into_iter().filter_map(|(path, form)| Some((path.as_deref()?, form)))
    }

    /// Prints the closing lines and writes the files. One that fails does not keep the others from being written.
    pub fn deliver(&self, session: &Session, report: &Report) -> Result<()> {
        let sources = &session.loaded.names.sources;
        let written: Vec<_> =
            self.files().map(|(path, form)| AtomicFile::replace(path, &form(report, sources))).collect();
        if let Some(chain) = report.end.fault_chain(sources) {
            diagnostics::say(&chain);
        }
        if let Some(count) = self.untyped {
            diagnostics::say(&untyped_sites(session, count));
        }
        // A run that was cut short says little about which suppressions are needed.
        if !matches!(report.end.reason, Reason::Interrupted | Reason::Finding) {
            for unused in session.collector.unused_suppressions() {
                let (place, program) = (&unused.place, &session.loaded.names.program);
                diagnostics::note(format_args!("{place}: this suppression covered no finding{}", unused.slip(program)));
            }
        }
        if !report.end.quiet {
            diagnostics::say(&report.summary());
        }
        written.into_iter().collect()
    }
}

fn untyped_sites(session: &Session, count: usize) -> Text {
    let sites = session.machine.observer.untyped_sites();
    let mut text = Text::default();
    let shown = count.min(sites.len());
    text.labelled(NOTE, "note", format_args!("the hottest {shown} of {} untyped sites in compiled code", sites.len()));
    for &(pc, accesses) in &sites[..shown] {
        let at = session.loaded.names.location(pc);
        text.line(PLAIN, format_args!("{:>15}  {}  {at}", grouped(accesses), pc.address));
    }
    text
}
