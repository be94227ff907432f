//! Other people's kernels boot as far as `docs/machine.md` says, with no finding under their configurations.
//!
//! Debian's come from `tests/fetch-debian-kernels`. For the others, an environment variable names
//! the user's own build.

use std::path::{Path, PathBuf};

use crate::support::{Guest, Outcome, assert_contains, file_from, say_skipped};

/// A file of a Debian package, either unpacked by the script or installed.
fn debian(path: &str) -> Option<PathBuf> {
    let unpacked = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/debian-kernels");
    let found = [unpacked, "/".into()].into_iter().map(|root| root.join(path)).find(|file| file.exists());
    if found.is_none() {
        say_skipped(&format!("/{path} is missing; run tests/fetch-debian-kernels"));
    }
    found
}

fn boot(files: &[(&str, &Path)], args: &[&str]) -> Outcome {
    let folder = Guest::without_image();
    let mut run = folder.tysem(&["run"]).args(args).with_report();
    for (flag, file) in files {
        run.command.args((!flag.is_empty()).then_some(flag)).arg(std::path::absolute(file).unwrap());
    }
    run.run()
}

#[track_caller]
fn assert_reaches(kernel: &str, files: &[(&str, &Path)], args: &[&str], text: &str) -> String {
    let config = format!("{}/configs/{kernel}.toml", env!("CARGO_MANIFEST_DIR"));
    let outcome = boot(files, &[args, &["--until", text, "--config", &config]].concat()).with_status(0);
    assert_eq!(outcome.reason(), "until", "{}\n{}", outcome.stdout, outcome.stderr);
    outcome.stdout
}

#[test]
fn the_multiboot_example_shows_its_screen() {
    let Some(image) = debian("usr/lib/multiboot/examples/kernel") else { return };
    let outcome = boot(&[("", &image)], &["--memory", "128M"]).with_status(0);
    assert_contains(&outcome.stdout, "flags = 0x24f\nmem_lower = 639KB, mem_upper = 129920KB\n");
    assert!(outcome.stdout.ends_with("Halted.\n"));
}

#[test]
fn grub_invaders_draws_its_screen() {
    let Some(image) = debian("boot/invaders.exec") else { return };
    let screen = boot(&[("", &image)], &["--max-instructions", "1000000"]).stdout;
    assert_eq!(screen.matches("-*-").count(), 40, "{screen}");
}

#[test]
fn gnu_mach_misses_its_bootstrap_code() {
    let Some(image) = debian("boot/gnumach-1.8-486-dbg.gz") else { return };
    let console = assert_reaches("gnumach", &[("", &image)], &["--append", "console=com0"], "No bootstrap code");
    assert_contains(&console, "Intel 82371 PIIX3");
}

#[test]
fn xv6_passes_usertests_from_memory_and_from_disks() {
    let Some(build) = file_from("TYSEM_XV6") else { return };
    let [in_memory, boot_disk, file_system, symbols] =
        ["kernelmemfs", "xv6.img", "fs.img", "kernel"].map(|name| build.join(name));
    let from_disks = [("--disk", &*boot_disk), ("--disk", &file_system), ("--symbols", &symbols)];
    for files in [&[("", &*in_memory)][..], &from_disks] {
        let console = assert_reaches("xv6", files, &["--on", "$ ", "usertests"], "ALL TESTS PASSED");
        assert!(!console.contains("FAILED"), "{console}");
    }
}

#[test]
fn pintos_runs_alarm_multiple() {
    let (Some(disk), Some(kernel)) = (file_from("TYSEM_PINTOS_ALARM_DISK"), file_from("TYSEM_PINTOS_THREADS")) else {
        return;
    };
    let console = assert_reaches(
        "pintos",
        &[("--disk", &disk), ("--symbols", &kernel)],
        &["--memory", "4M"],
        "(alarm-multiple) end",
    );
    assert_eq!(console.matches(", product=").count(), 35);
}

#[test]
fn pintos_formats_its_file_system() {
    let (Some(disk), Some(kernel)) = (file_from("TYSEM_PINTOS_FORMAT_DISK"), file_from("TYSEM_PINTOS_USERPROG")) else {
        return;
    };
    assert_reaches(
        "pintos",
        &[("--disk", &disk), ("--symbols", &kernel)],
        &["--memory", "4M"],
        "Formatting file system...done.",
    );
}

#[test]
fn pistachio_runs_pingpong() {
    let (Some(kernel), Some(programs)) = (file_from("TYSEM_PISTACHIO"), file_from("TYSEM_PISTACHIO_PROGRAMS")) else {
        return;
    };
    let [kickstart, sigma0, pingpong] = ["kickstart", "sigma0", "pingpong"].map(|name| programs.join(name));
    let files = [
        ("", &*kickstart),
        ("--module", &kernel),
        ("--module", &sigma0),
        ("--module", &pingpong),
        ("--symbols", &kernel),
    ];
    assert_reaches("pistachio", &files, &["--on", "SQLite table", "1"], "IPC (63 MRs)");
}

#[test]
fn nova_initialises() {
    let Some(image) = file_from("TYSEM_NOVA") else { return };
    assert_reaches("nova", &[("", &image)], &["--append", "serial"], "No ELF");
}
