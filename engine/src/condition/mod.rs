//! Rules' conditions, in the Common Expression Language.

mod analysis;
mod facts;
mod functions;
mod partial;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

pub(crate) use analysis::Reads;
use cel::{Context, Env, ExecutionError, IdedExpr, Value, common::ast::Expr, parser::PrattParser};
pub(crate) use facts::Facts;

use crate::{
    document::{At, Document, Problem},
    json::{Json, Strictness},
    redact, text,
};

const MAX_SOURCE_BYTES: usize = 8192;
const MAX_NESTING: u16 = 32;
const MAX_NODES: usize = 1024;

/// Built on first use, so a policy without conditions does not pay for it.
static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(functions::environment()));

pub(crate) struct Condition {
    expression: IdedExpr,
    reads: Reads,
}

impl Condition {
    pub(crate) fn compile(source: &At<String>, document: &Document) -> Result<Self, Problem> {
        Self::compile_over(&facts::VARIABLES, source, document)
    }

    pub(crate) fn compile_over(
        variables: &'static [&'static str],
        source: &At<String>,
        document: &Document,
    ) -> Result<Self, Problem> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(source
                .error(format!("this condition is over the limit of {MAX_SOURCE_BYTES} bytes"))
                .help("split the rule"));
        }
        let problem =
            |part, message: String| Problem::error(document.narrow(source, part), message);
        // The crate's default parser takes milliseconds to start.
        let parser = PrattParser::new()
            .max_recursion_depth(MAX_NESTING)
            .max_expression_node_count(MAX_NODES);
        let expression = parser.enable_optional_syntax(true).parse(source).map_err(|errors| {
            let (at, message) = errors
                .errors
                .first()
                .map_or((0, ""), |error| (offset(source, error.pos), &error.msg));
            problem(at..at + 1, format!("this condition does not parse: {message}"))
                .help("conditions are CEL, as in `args.amount > 100 && tool != \"quote\"`")
        })?;
        let reads = analysis::analyze(&expression, variables).map_err(|mistake| {
            let at = source
                .find(&mistake.word)
                .map_or(0..source.len(), |at| at..at + mistake.word.len());
            problem(at, mistake.message).help(mistake.help)
        })?;
        let condition = Self { expression, reads };
        match condition.reads.is_nothing().then(|| condition.holds(&context())) {
            Some(Err(why)) => Err(source.error(format!("this condition always fails: {why}"))),
            _ => Ok(condition),
        }
    }

    /// Its value, if that depends on nothing.
    pub(crate) fn constant(&self) -> Option<bool> {
        self.reads.is_nothing().then(|| self.holds(&context()).ok())?
    }

    /// The key and value, if the condition begins `args.key == "value"`. It is false for any other
    /// string there, whatever follows.
    pub(crate) fn required_argument(&self) -> Option<(&str, &str)> {
        match analysis::leading_equality(&self.expression)? {
            (Expr::Select(select), value)
                if !select.test
                    && matches!(&select.operand.expr, Expr::Ident(name) if name == "args") =>
            {
                Some((&select.field, value))
            }
            _ => None,
        }
    }

    /// Likewise, if it begins `tool == "name"`.
    pub(crate) fn required_tool(&self) -> Option<&str> {
        let (subject, name) = analysis::leading_equality(&self.expression)?;
        matches!(subject, Expr::Ident(variable) if variable == "tool").then_some(name)
    }

    /// With the members of `scope` as its variables.
    pub(crate) fn holds_for(&self, scope: &serde_json::Value) -> Result<bool, String> {
        let text = scope.to_string();
        let scope =
            Json::parse(text.as_bytes(), Strictness::LENIENT).map_err(|why| why.to_string())?;
        self.holds(&facts::context_of(scope)?)
    }

    /// An error says why, without the values, which may be secret.
    pub(crate) fn holds(&self, context: &Context<'_, '_>) -> Result<bool, String> {
        holds(&self.expression, context)
    }
}

fn holds(expression: &IdedExpr, context: &Context<'_, '_>) -> Result<bool, String> {
    match context.resolve(expression) {
        Ok(Value::Bool(holds)) => Ok(holds),
        Ok(other) => Err(format!("it gives a {}, not true or false", other.type_of())),
        Err(error) => Err(explain(&error)),
    }
}

fn context<'p, 'v>() -> Context<'p, 'v> {
    Context::with_env(ENVIRONMENT.clone())
}

fn offset(source: &str, (line, column): (isize, isize)) -> usize {
    let before: usize =
        source.split_inclusive('\n').take(line.max(1).unsigned_abs() - 1).map(str::len).sum();
    (before + column.max(1).unsigned_abs() - 1).min(source.trim_end().len().saturating_sub(1))
}

fn explain(error: &ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchKey(key) => {
            format!("it reads `{}`, which is not there", text::prefix(&redact::text(key), 64))
        }
        ExecutionError::NoSuchOverload(overload) => {
            let operation = overload.function().trim_matches(['_', '@']);
            format!("`{operation}` does not apply to ({})", overload.argument_types().join(", "))
        }
        ExecutionError::FunctionError { function, message } if functions::is_own(function) => {
            format!("`{function}`: {message}")
        }
        ExecutionError::FunctionError { function, .. } => {
            format!("`{function}` cannot take this value")
        }
        ExecutionError::UnexpectedType { got, want } => {
            format!("it found a {got} where it needs a {want}")
        }
        ExecutionError::UndeclaredReference(name) => format!("`{name}` is not known"),
        ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => {
            "it divides by zero".into()
        }
        ExecutionError::Overflow(..) => "a number overflows".into(),
        ExecutionError::IndexOutOfBounds(_) => "an index is past the end of its list".into(),
        _ => "a value is not of the type that it needs".into(),
    }
}
