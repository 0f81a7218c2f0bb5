//! What a condition reads, and the mistakes that show without running it.

use std::collections::BTreeSet;

use cel::{
    IdedExpr,
    common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators},
};

use super::{
    Condition,
    facts::{RUN_FIELDS, TIME_FIELDS},
    functions,
};
use crate::document::nearest;

/// Evaluation recurses, so this bounds its stack.
const MAX_DEPTH: usize = 48;
/// CEL's own names for types, as in `type(args.n) == int`, and its namespaces.
const BUILT_IN: [&str; 13] = [
    "bool",
    "bytes",
    "double",
    "int",
    "list",
    "map",
    "null_type",
    "string",
    "type",
    "uint",
    "math",
    "optional",
    "strings",
];

#[derive(Default)]
pub(crate) struct Reads {
    pub(super) variables: BTreeSet<&'static str>,
    /// The arguments that it names. Only those are converted, unless it takes `args` whole.
    pub(super) arguments: BTreeSet<String>,
    pub(super) all_arguments: bool,
    /// Every key that it names, at any depth.
    pub(super) keys: BTreeSet<String>,
}

pub(super) struct Mistake {
    pub(super) word: String,
    pub(super) message: String,
    pub(super) help: String,
}

impl Reads {
    pub(crate) fn of_all<'a>(conditions: impl Iterator<Item = &'a Condition>) -> Self {
        let mut all = Self::default();
        for Condition { reads, .. } in conditions {
            all.variables.extend(&reads.variables);
            all.arguments.extend(reads.arguments.iter().cloned());
            all.all_arguments |= reads.all_arguments;
            all.keys.extend(reads.keys.iter().cloned());
        }
        all
    }

    pub(crate) fn is_nothing(&self) -> bool {
        self.variables.is_empty()
    }
}

pub(super) fn analyze(
    expression: &IdedExpr,
    variables: &'static [&'static str],
) -> Result<Reads, Mistake> {
    let mut walk = Walk { variables, reads: Reads::default(), bound: Vec::new(), depth: 0 };
    walk.visit(expression)?;
    Ok(walk.reads)
}

struct Walk<'a> {
    variables: &'static [&'static str],
    reads: Reads,
    /// The variables of enclosing macros, such as `p` in `args.paths.all(p, …)`.
    bound: Vec<&'a str>,
    depth: usize,
}

impl<'a> Walk<'a> {
    fn visit(&mut self, expression: &'a IdedExpr) -> Result<(), Mistake> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            let message = format!("this condition is over {MAX_DEPTH} operations deep");
            return Err(Mistake { word: String::new(), message, help: "split the rule".into() });
        }
        self.visit_parts(expression)?;
        self.depth -= 1;
        Ok(())
    }

    fn visit_parts(&mut self, expression: &'a IdedExpr) -> Result<(), Mistake> {
        match &expression.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) => {
                self.reads.all_arguments |= self.variable(name)? == Some("args");
                Ok(())
            }
            Expr::Select(select) => self.select(&select.operand, &select.field),
            Expr::Call(call) => self.call(call),
            Expr::List(list) => list.elements.iter().try_for_each(|element| self.visit(element)),
            Expr::Map(map) => map.entries.iter().try_for_each(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => {
                    self.visit(&entry.key).and_then(|()| self.visit(&entry.value))
                }
                EntryExpr::StructField(_) => Err(no_structs()),
            }),
            Expr::Comprehension(each) => {
                self.visit(&each.iter_range)?;
                let outer = self.bound.len();
                self.bound.extend(
                    [&each.iter_var, &each.accu_var]
                        .into_iter()
                        .chain(&each.iter_var2)
                        .map(String::as_str),
                );
                [&each.accu_init, &each.loop_cond, &each.loop_step, &each.result]
                    .into_iter()
                    .try_for_each(|part| self.visit(part))?;
                self.bound.truncate(outer);
                Ok(())
            }
            Expr::Struct(_) | Expr::Unspecified => Err(no_structs()),
        }
    }

    fn variable(&mut self, name: &str) -> Result<Option<&'static str>, Mistake> {
        if self.bound.contains(&name) || BUILT_IN.contains(&name) {
            return Ok(None);
        }
        let known =
            self.variables.iter().copied().find(|known| *known == name).ok_or_else(|| Mistake {
                word: name.into(),
                message: format!("unknown variable `{name}`"),
                help: format!(
                    "a condition sees {}; {}text needs quotes",
                    self.variables.join(", "),
                    if self.variables.contains(&"args") {
                        format!("an argument is `args.{name}`, and ")
                    } else {
                        String::new()
                    }
                ),
            })?;
        self.reads.variables.insert(known);
        Ok(Some(known))
    }

    fn select(&mut self, operand: &'a IdedExpr, field: &str) -> Result<(), Mistake> {
        let Expr::Ident(name) = &operand.expr else {
            self.reads.keys.insert(field.into());
            return self.visit(operand);
        };
        let fields: &[&str] = match self.variable(name)? {
            Some("run") => &RUN_FIELDS,
            Some("time") => &TIME_FIELDS,
            variable @ (None | Some("args" | "input" | "steps" | "previous")) => {
                self.reads.arguments.extend(variable.map(|_| field.to_owned()));
                self.reads.keys.insert(field.into());
                return Ok(());
            }
            Some("context") => {
                self.reads.keys.insert(field.into());
                return Ok(());
            }
            Some(_) => &[],
        };
        if fields.contains(&field) {
            return Ok(());
        }
        let help = nearest(field, fields).map_or(format!("`{name}` is a string"), |nearest| {
            format!("did you mean `{name}.{nearest}`?")
        });
        Err(Mistake {
            word: field.into(),
            message: format!("`{name}` has no field `{field}`"),
            help,
        })
    }

    fn call(&mut self, call: &'a CallExpr) -> Result<(), Mistake> {
        let name = call.func_name.as_str();
        let operands: Vec<&IdedExpr> =
            call.target.as_deref().into_iter().chain(&call.args).collect();
        let is_operator = !name.starts_with(|c: char| c.is_ascii_alphabetic());
        match (name, operands.as_slice()) {
            (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, [map, key])
            | (operators::IN, [key, map]) => {
                let is_args = matches!(&map.expr, Expr::Ident(name) if name == "args");
                if let Some(key) = literal(key).filter(|_| name != operators::IN || is_args) {
                    return self.select(map, key);
                }
            }
            (_, [_, argument])
                if let Some(Err(why)) =
                    literal(argument).map(|text| functions::check_literal(name, text)) =>
            {
                return Err(Mistake {
                    word: name.into(),
                    message: format!("`{name}` cannot take this: {why}"),
                    help: "mend its second argument".into(),
                });
            }
            _ if !is_operator && !functions::NAMES.contains(&name) => {
                let help = format!(
                    "did you mean `{}`?",
                    nearest(name, functions::NAMES).unwrap_or_default()
                );
                return Err(Mistake {
                    word: name.into(),
                    message: format!("unknown function `{name}`"),
                    help,
                });
            }
            _ => {}
        }
        operands.into_iter().try_for_each(|operand| self.visit(operand))
    }
}

/// `x` and `"text"`, for `x == "text"` alone or before `&&`.
pub(super) fn leading_equality(expression: &IdedExpr) -> Option<(&Expr, &str)> {
    let Expr::Call(call) = &expression.expr else { return None };
    match (call.func_name.as_str(), call.args.as_slice()) {
        (operators::LOGICAL_AND, [first, ..]) => leading_equality(first),
        (operators::EQUALS, [subject, value]) => Some((&subject.expr, literal(value)?)),
        _ => None,
    }
}

fn literal(expression: &IdedExpr) -> Option<&str> {
    match &expression.expr {
        Expr::Literal(LiteralValue::String(text)) => Some(text.inner()),
        _ => None,
    }
}

fn no_structs() -> Mistake {
    Mistake {
        word: "{".into(),
        message: "a condition cannot build messages".into(),
        help: "write a map as {\"key\": value}".into(),
    }
}
