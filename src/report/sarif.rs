//! The report as a SARIF 2.1.0 log, for code-scanning services and editors.

use std::path::Path;

use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::source::{Sources, shown};
use super::wording::CLASSES;
use super::{Finding, Location, Report, keyword};

const SCHEMA: &str = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
/// What relative paths start from: the working directory.
const BASE: &str = "SRCROOT";

pub fn log(report: &Report, sources: &Sources) -> String {
    let rules: Vec<_> = (1..)
        .zip(CLASSES)
        .map(|(class, (name, text))| {
            json!({"id": rule(class), "shortDescription": {"text": name}, "fullDescription": {"text": text}})
        })
        .collect();
    let has_baseline = !report.known.is_empty();
    let standings = [(&report.findings, "new"), (&report.known, "unchanged"), (&report.suppressed, "unchanged")];
    let mut seen = FxHashMap::<_, u32>::default();
    let mut results = Vec::new();
    for (findings, state) in standings {
        for finding in findings {
            let twins = seen.entry(finding.identity()).or_default();
            *twins += 1;
            results.push(result(finding, *twins, has_baseline.then_some(state), sources));
        }
    }
    let here = std::env::current_dir().ok().map(|here| json!({BASE: {"uri": uri(&here.join("").to_string_lossy())}}));
    let mut log = json!({
        "$schema": SCHEMA,
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {"name": "tysem", "version": env!("CARGO_PKG_VERSION"), "rules": rules}},
            "invocations": [{"executionSuccessful": !report.end.failed, "exitCodeDescription": report.end.message}],
            "originalUriBaseIds": here,
            "results": results,
            "properties": {"run": report.run, "stats": report.stats},
        }],
    });
    drop_nulls(&mut log);
    format!("{log:#}\n")
}

fn rule(class: u8) -> String {
    format!("class-{class}")
}

fn result(finding: &Finding, ordinal: u32, baseline_state: Option<&str>, sources: &Sources) -> Value {
    let steps = || finding.steps().map(|(_, step)| location(&step.at, Some(&step.note), sources));
    let related = finding.steps().filter(|&(word, _)| word != "read").zip(0..).map(|((_, step), id)| {
        let mut related = location(&step.at, Some(&step.note), sources);
        related["id"] = id.into();
        related
    });
    let stacks = finding.steps().map(|(word, step)| {
        let frames: Vec<_> = step.backtrace.iter().map(|at| json!({"location": location(at, None, sources)})).collect();
        json!({"message": message(&format!("{word} from")), "frames": frames})
    });
    let flow: Vec<_> = steps().map(|location| json!({"location": location})).collect();
    let suppressions = finding.reason.iter().map(|why| json!({"kind": "external", "justification": why}));
    json!({
        "ruleId": rule(finding.class),
        "ruleIndex": finding.class - 1,
        "level": "error",
        "message": message(&finding.message),
        "locations": [location(&finding.read.at, Some(&finding.read.note), sources)],
        "relatedLocations": related.collect::<Vec<_>>(),
        "stacks": stacks.collect::<Vec<_>>(),
        "codeFlows": [{"threadFlows": [{"id": finding.thread, "locations": flow}]}],
        "occurrenceCount": finding.count.max(1),
        "partialFingerprints": {"identity/v1": format!("{} {ordinal}", finding.identity())},
        "baselineState": baseline_state,
        "suppressions": suppressions.collect::<Vec<_>>(),
        "properties": {"kind": keyword(finding.kind), "instruction": finding.instruction},
    })
}

/// `](` would make a link of a symbol's text, and braces a placeholder.
fn message(text: &str) -> Value {
    json!({"text": text.replace("](", "\\](").replace('{', "{{").replace('}', "}}")})
}

fn location(at: &Location, note: Option<&str>, sources: &Sources) -> Value {
    let file = at.file.as_deref().map(shown);
    let artifact =
        file.map(|file| json!({"uri": uri(&file), "uriBaseId": Path::new(&file).is_relative().then_some(BASE)}));
    let snippet = sources.excerpt(at).map(|excerpt| json!({"text": excerpt.text}));
    let region = at.line.map(|line| json!({"startLine": line, "startColumn": at.column, "snippet": snippet}));
    let address = at.pc.map(|pc| json!({"absoluteAddress": pc, "kind": "instruction"}));
    json!({
        "physicalLocation": {"artifactLocation": artifact, "region": region, "address": address},
        "logicalLocations": at.function.as_ref().map(|name| json!([{"fullyQualifiedName": name, "kind": "function"}])),
        "message": note.map(message),
    })
}

fn uri(path: &str) -> String {
    let encode = |byte: u8| match byte {
        b'/' | b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    scheme.to_owned() + &path.bytes().map(encode).collect::<String>()
}

/// SARIF leaves out what is not known.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_become_uris() {
        assert_eq!(uri("/my src/ü#.c"), "file:///my%20src/%C3%BC%23.c");
        assert_eq!(uri("a:b/c.c"), "a%3Ab/c.c");
    }
}
