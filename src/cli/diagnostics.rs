//! Standard error, which findings, warnings, the log and the progress line share with the guest's console.

use std::env;
use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::terminal;
use crate::report::style::{ERROR, MARGIN, NOTE, Text, WARNING, printable};

const ERASE_LINE: &str = "\r\x1b[K";

#[derive(Default)]
struct State {
    progress_shown: bool,
    /// The guest's console shares a file or a terminal with us, and has left a line unfinished there.
    mid_line: bool,
    /// What was said while the guest's screen covers the terminal.
    held: Option<String>,
}

fn state() -> MutexGuard<'static, State> {
    static STATE: Mutex<State> = Mutex::new(State { progress_shown: false, mid_line: false, held: None });
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// If even standard error is gone, nobody is left to tell.
fn write(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Whether escape sequences are welcome on a stream.
pub fn is_capable(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("TERM").is_none_or(|term| term != "dumb")
}

pub fn has_colour(stream: &impl IsTerminal) -> bool {
    is_capable(stream) && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub fn rendered(text: &Text, stream: &impl IsTerminal) -> String {
    if has_colour(stream) { format!("{text:#}") } else { text.to_string() }
}

pub fn say(text: &Text) {
    let text = rendered(text, &io::stderr());
    erase_progress();
    let mut state = state();
    match &mut state.held {
        Some(held) => held.push_str(&text),
        None => write(&format!("{}{text}", if std::mem::take(&mut state.mid_line) { "\n" } else { "" })),
    }
}

pub fn error(message: impl Display) {
    say(Text::default().labelled(ERROR, "error", message));
}

pub fn warning(message: impl Display) {
    say(Text::default().labelled(WARNING, "warning", message));
}

pub fn note(message: impl Display) {
    say(Text::default().labelled(NOTE, "note", message));
}

/// Shows a line that the next output replaces, unless it would cover the guest's unfinished line.
pub fn progress(line: &str) {
    let mut state = state();
    if !state.mid_line && state.held.is_none() {
        let line: String = printable(line).chars().take(terminal::size(io::stderr()).1 - 1).collect();
        write(&format!("{ERASE_LINE}{line}"));
        state.progress_shown = true;
    }
}

pub fn erase_progress() {
    if std::mem::take(&mut state().progress_shown) {
        write(ERASE_LINE);
    }
}

pub fn set_mid_line(mid_line: bool) {
    state().mid_line = mid_line;
}

/// Keeps diagnostics back until [`release`].
pub fn hold() {
    erase_progress();
    state().held.get_or_insert_default();
}

pub fn release() {
    if let Some(held) = state().held.take() {
        write(&held);
    }
}

/// Shows warnings, and more with each `-v`. `RUST_LOG` has the last word.
pub fn start_log(verbosity: u8) {
    let level = ["warn", "info", "debug", "trace"][usize::from(verbosity).min(3)];
    let filter = EnvFilter::builder().parse_lossy(format!("{level},{}", env::var("RUST_LOG").unwrap_or_default()));
    // Only a program that embeds the command can have a subscriber already, and then that one stays.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(filter).with(Log));
}

/// Prints events like any other diagnostic, since they may quote an image's symbols.
struct Log;

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut words = Vec::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => words.insert(0, format!("{value:?}")),
            name => words.push(format!("{name}={value:?}")),
        });
        let message = words.join(" ");
        match *event.metadata().level() {
            Level::ERROR | Level::WARN => warning(printable(&message)),
            level => {
                let label = format!("{} {}", level.as_str().to_lowercase(), event.metadata().target());
                say(Text::default().labelled(MARGIN, &label, printable(&message)));
            }
        }
    }
}
