//! Runs on a terminal: raw mode and the way out of it, the live screen, colour and the progress line.

use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};

use crate::support::sources::{COPIED_NODE, SCREEN_ONLY, SHOUTER};
use crate::support::{Guest, Outcome, Running, Tysem, assert_contains};

const WAY_OUT: &str = "\x01x";

/// `tysem` with all three streams on a pseudo-terminal.
struct Terminal {
    running: Running,
    user: File,
    line: File,
    shown: Vec<u8>,
}

impl Terminal {
    fn start(mut tysem: Tysem) -> Self {
        let user = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&user).and_then(|()| unlockpt(&user)).unwrap();
        rustix::fs::fcntl_setfl(&user, OFlags::NONBLOCK).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let line = File::from(rustix::fs::open(ptsname(&user, Vec::new()).unwrap(), flags, Mode::empty()).unwrap());
        let stream = || line.try_clone().unwrap();
        tysem.command.stdin(stream()).stdout(stream()).stderr(stream());
        Self { running: tysem.start(), user: user.into(), line, shown: Vec::new() }
    }

    #[track_caller]
    fn wait_for(&mut self, text: &str) -> String {
        self.running.wait_for(|_| {
            // It ends in "would block", and keeps what came before.
            let _ = self.user.read_to_end(&mut self.shown);
            Some(String::from_utf8_lossy(&self.shown).into_owned()).filter(|shown| shown.contains(text))
        })
    }

    fn press(&mut self, keys: &str) {
        self.user.write_all(keys.as_bytes()).unwrap();
    }

    fn is_raw(&self) -> bool {
        !tcgetattr(&self.line).unwrap().local_modes.intersects(LocalModes::ICANON | LocalModes::ECHO)
    }

    fn finish(mut self) -> Outcome {
        self.wait_for("finding");
        self.running.wait_for(|run| run.child.try_wait().unwrap());
        assert!(!self.is_raw(), "the terminal was left in raw mode");
        self.running.finish()
    }
}

#[test]
fn keys_reach_the_guest_one_by_one_and_the_session_replays() {
    let guest = Guest::c(SHOUTER);
    let mut terminal = Terminal::start(guest.command(&["--record", "session.toml"]));
    assert_contains(&terminal.wait_for("> "), "Ctrl-A x");
    assert!(terminal.is_raw());
    terminal.press("a\x03");
    terminal.wait_for("> A\x03");
    terminal.press("\x01\x01b");
    terminal.wait_for("\x01B");
    terminal.press(WAY_OUT);
    let recorded = terminal.finish().with_status(0);
    assert_eq!(recorded.reason(), "interrupted");

    let replayed = guest.tysem(&["replay", "session.toml"]).with_report().run().with_status(0);
    assert_eq!(replayed.stdout, "> A\x03\x01B");
    assert_eq!(replayed.report["stats"], recorded.report["stats"]);
}

#[test]
fn a_signal_restores_the_terminal() {
    let guest = Guest::c(SHOUTER);
    let mut terminal = Terminal::start(guest.command(&[]));
    terminal.wait_for("> ");
    kill_process(Pid::from_child(&terminal.running.child), Signal::TERM).unwrap();
    terminal.finish().with_status(3);
}

#[test]
fn a_screen_is_drawn_live_and_takes_keys() {
    let guest = Guest::c(SCREEN_ONLY);
    let mut terminal = Terminal::start(guest.command(&[]));
    assert_contains(&terminal.wait_for("press a key:"), "\x1b[?1049h");
    terminal.press("a");
    terminal.wait_for("that was A");
    terminal.press(WAY_OUT);
    terminal.wait_for("\x1b[?1049lpress a key: that was A");
    terminal.finish().with_status(0);
}

#[test]
fn findings_are_coloured_unless_no_color_is_set() {
    let guest = Guest::cpp(COPIED_NODE);
    assert_contains(&Terminal::start(guest.command(&[])).wait_for("findings"), "\x1b[0m");
    let mut plain = guest.command(&[]);
    plain.command.env("NO_COLOR", "1");
    assert!(!Terminal::start(plain).wait_for("findings").contains("\x1b[0m"));
}

#[test]
fn a_long_batch_run_shows_its_progress_and_leaves_ctrl_c_alone() {
    let guest = Guest::c("void case_main(void) { for (;;) note(); }");
    let mut terminal = Terminal::start(guest.command(&["--until", "never"]));
    terminal.wait_for("M instructions, 0 findings");
    assert!(!terminal.is_raw());
}
