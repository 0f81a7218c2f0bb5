//! What pages are made of. Text becomes markup only through a template, which escapes it.

mod arguments;
mod blocks;
mod chart;
mod diff;
mod figures;
mod forms;
mod graph;
mod inline;
mod markup;

pub(super) use arguments::{Mark, arguments, marked_arguments};
pub(super) use blocks::*;
pub(super) use chart::{Chart, Series};
pub(super) use diff::diff;
pub(super) use figures::*;
pub(super) use forms::*;
pub(super) use graph::{Node, graph};
pub(super) use inline::*;
pub(super) use markup::{Html, html};
