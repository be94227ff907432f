//! Runs the `tysem` command, and ends it if it hangs.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

/// Far more than any test needs, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(3);

pub struct Tysem {
    pub command: Command,
    /// Holds the streams and the report, away from the working directory.
    files: TempDir,
}

impl Tysem {
    pub fn new(folder: &Path, args: &[&str]) -> Self {
        let files = tempfile::tempdir().unwrap();
        let stream = |name| File::create(files.path().join(name)).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_tysem"));
        command.current_dir(folder).args(args).env_remove("RUST_LOG").env_remove("NO_COLOR").env("TERM", "xterm");
        command.stdin(Stdio::null()).stdout(stream("stdout")).stderr(stream("stderr"));
        Self { command, files }
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.command.args(args);
        self
    }

    /// Adds `--json`, so that [`Outcome::report`] is filled in.
    pub fn with_report(mut self) -> Self {
        self.command.arg("--json").arg(self.files.path().join("report"));
        self
    }

    pub fn stdin(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let path = self.files.path().join("stdin");
        fs::write(&path, bytes).unwrap();
        self.command.stdin(File::open(path).unwrap());
        self
    }

    pub fn start(mut self) -> Running {
        Running { child: self.command.spawn().unwrap(), files: self.files }
    }

    pub fn run(self) -> Outcome {
        self.start().finish()
    }
}

pub struct Running {
    pub child: Child,
    files: TempDir,
}

impl Running {
    fn file(&self, name: &str) -> String {
        let mut bytes = Vec::new();
        let _ = File::open(self.files.path().join(name)).and_then(|mut file| file.read_to_end(&mut bytes));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Asks again and again until there is an answer.
    #[track_caller]
    pub fn wait_for<T>(&mut self, mut answer: impl FnMut(&mut Self) -> Option<T>) -> T {
        let start = Instant::now();
        loop {
            let has_ended = self.child.try_wait().unwrap().is_some();
            if let Some(answer) = answer(self) {
                return answer;
            }
            assert!(
                !has_ended && start.elapsed() < PATIENCE,
                "waited in vain; standard error:\n{}",
                self.file("stderr")
            );
            thread::sleep(POLL);
        }
    }

    /// Waits until standard output or standard error shows the text, and returns what follows it.
    #[track_caller]
    pub fn wait_for_text(&mut self, text: &str) -> String {
        self.wait_for(|run| Some((run.file("stdout") + &run.file("stderr")).split_once(text)?.1.to_owned()))
    }

    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        let status = self.wait_for(|run| run.child.try_wait().unwrap());
        let stderr = self.file("stderr");
        Outcome {
            status: status.code().unwrap_or_else(|| panic!("tysem died of {status}:\n{stderr}")),
            stdout: self.file("stdout"),
            report: serde_json::from_str(&self.file("report")).unwrap_or(Value::Null),
            stderr,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
    /// The JSON report, or null.
    pub report: Value,
}

impl Outcome {
    #[track_caller]
    pub fn with_status(self, status: i32) -> Self {
        assert_eq!(self.status, status, "standard output:\n{}\nstandard error:\n{}", self.stdout, self.stderr);
        self
    }

    pub fn findings(&self) -> &[Value] {
        self.report["findings"].as_array().expect("a report")
    }

    pub fn reason(&self) -> &str {
        self.report["end"]["reason"].as_str().expect("a report")
    }
}
