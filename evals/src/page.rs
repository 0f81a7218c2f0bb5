//! A result as one page that needs nothing else.

use askama::Template;
use ferrule_api::evals::{Comparison, Eval};

#[derive(Template)]
#[template(path = "report.html")]
struct Report<'a> {
    eval: &'a Eval,
    comparison: Option<&'a Comparison>,
}

pub fn html(eval: &Eval, comparison: Option<&Comparison>) -> String {
    // Writing into a string cannot fail.
    Report { eval, comparison }.render().unwrap_or_default()
}
