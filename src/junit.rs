//! Results in the XML that CI systems read.

use std::fmt::Write;

use ferrule_engine::text::visible;

pub(crate) struct Suite {
    pub(crate) name: String,
    pub(crate) cases: Vec<Case>,
}

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) failure: Option<String>,
    /// Whether the check itself could not run.
    pub(crate) is_error: bool,
}

pub(crate) fn report(suites: &[Suite]) -> String {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n");
    for Suite { name, cases } in suites {
        let (suite, failures) = (
            escape(name),
            cases.iter().filter(|case| case.failure.is_some() && !case.is_error).count(),
        );
        let errors = cases.iter().filter(|case| case.is_error).count();
        let errors = if errors > 0 { format!(r#" errors="{errors}""#) } else { String::new() };
        let _ = writeln!(
            xml,
            r#"  <testsuite name="{suite}" tests="{}" failures="{failures}"{errors}>"#,
            cases.len()
        );
        for Case { name, failure, is_error } in cases {
            let element = if *is_error { "error" } else { "failure" };
            let failure = failure
                .as_deref()
                .map(|why| format!(r#"<{element} message="{}"/>"#, escape(why)))
                .unwrap_or_default();
            let _ = writeln!(
                xml,
                r#"    <testcase classname="{suite}" name="{}">{failure}</testcase>"#,
                escape(name)
            );
        }
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
}

/// XML has no way to write most control characters, nor the last two of the first plane.
fn escape(text: &str) -> String {
    visible(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
