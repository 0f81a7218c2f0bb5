//! A condition over arguments of which some are hidden.

use cel::{
    Context, IdedExpr,
    common::ast::{Expr, operators},
};

use super::{Condition, Reads, analysis, facts, holds};
use crate::recalled::Recalled;

type Answer = Result<Option<bool>, String>;

impl Condition {
    /// `None` if the answer hangs on something hidden.
    pub(crate) fn holds_despite(
        &self,
        recalled: &Recalled<'_>,
        context: &Context<'_, '_>,
    ) -> Answer {
        match reads_hidden(&self.reads, recalled) {
            true => answer(&self.expression, recalled, context),
            false => self.holds(context).map(Some),
        }
    }
}

fn reads_hidden(reads: &Reads, recalled: &Recalled<'_>) -> bool {
    reads.all_arguments
        || (recalled.hides_context && reads.variables.contains("context"))
        || reads.arguments.iter().any(|name| recalled.hides(name))
}

/// One side of `&&` or `||` can settle it whatever the other is.
fn answer(expression: &IdedExpr, recalled: &Recalled<'_>, context: &Context<'_, '_>) -> Answer {
    if let Expr::Call(call) = &expression.expr {
        let parts = || call.args.iter().map(|part| answer(part, recalled, context));
        match call.func_name.as_str() {
            operators::LOGICAL_NOT => {
                return Ok(parts().next().transpose()?.flatten().map(|holds| !holds));
            }
            operator @ (operators::LOGICAL_AND | operators::LOGICAL_OR) => {
                let settles = operator == operators::LOGICAL_OR;
                let strength = |answer: &Answer| match answer {
                    Ok(Some(holds)) if *holds == settles => 3,
                    Ok(None) => 2,
                    Err(_) => 1,
                    Ok(Some(_)) => 0,
                };
                return parts().max_by_key(strength).unwrap_or(Ok(None));
            }
            _ => {}
        }
    }
    let only_asks_if_it_is_there = matches!(&expression.expr, Expr::Select(select) if select.test && matches!(select.operand.expr, Expr::Ident(_)));
    match analysis::analyze(expression, &facts::VARIABLES) {
        Ok(reads)
            if !reads_hidden(&reads, recalled)
                || (only_asks_if_it_is_there
                    && recalled.has_every_key()
                    && !recalled.hides_context) =>
        {
            holds(expression, context).map(Some)
        }
        _ => Ok(None),
    }
}
