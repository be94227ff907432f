//! Prints the costs of each workload under each tool, and then the ratios that matter.

use crate::measure::{Cost, Job};

#[derive(Default)]
pub struct Table {
    ratios: Vec<String>,
    pub failed: bool,
}

impl Table {
    pub fn begin(&self, workload: &str) {
        println!("\n{workload:<44}{:>10}{:>10}{:>10}", "seconds", "× tysem", "peak MiB");
    }

    /// Measures and prints a row. A job that does only one in `fraction` of the work has its time scaled up.
    pub fn row(&mut self, tool: &str, job: Job, fraction: u32, tysem: Option<Cost>) -> Option<Cost> {
        let tool = if fraction == 1 { tool.to_owned() } else { format!("{tool} (from 1/{fraction})") };
        match job.best() {
            Ok(cost) => {
                let seconds = cost.seconds * f64::from(fraction);
                let ratio = seconds / tysem.map_or(seconds, |tysem| tysem.seconds);
                println!("  {tool:<42}{seconds:>10.3}{ratio:>10.2}{:>10.1}", cost.peak_mib);
                Some(Cost { seconds, ..cost })
            }
            Err(problem) => {
                println!("  {tool:<42}failed: {problem}");
                self.failed = true;
                None
            }
        }
    }

    pub fn time_ratio(&mut self, what: &str, ours: Option<Cost>, theirs: Option<Cost>) {
        self.ratio(what, ours.zip(theirs).map(|(ours, theirs)| ours.seconds / theirs.seconds));
    }

    pub fn memory_ratio(&mut self, what: &str, ours: Option<Cost>, theirs: Option<Cost>) {
        self.ratio(what, ours.zip(theirs).map(|(ours, theirs)| ours.peak_mib / theirs.peak_mib));
    }

    fn ratio(&mut self, what: &str, ratio: Option<f64>) {
        self.ratios.extend(ratio.map(|ratio| format!("  {what:<62}{ratio:>9.2}×")));
    }

    pub fn finish(&self) {
        println!("\ntysem, with all checks on\n{}", self.ratios.join("\n"));
    }
}
