//! Steps and what each depends on, from top to bottom.

use std::fmt::Write;

use askama::Template;

use super::Html;

const WIDTH: usize = 176;
const HEIGHT: usize = 46;
const GAP: usize = 20;
const ROW: usize = 82;
const NAME_CHARS: usize = 20;
/// Past this many, edges are drawn straight through the rows that they cross.
const MAX_PASSAGES: usize = 2000;

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) note: String,
    pub(crate) tone: &'static str,
    /// The places of earlier nodes.
    pub(crate) after: Vec<usize>,
}

/// A node, or room for an edge to pass a row.
struct Slot {
    node: Option<usize>,
    row: usize,
    after: Vec<usize>,
    middle: usize,
}

#[derive(Template)]
#[template(path = "graph.html")]
struct Drawing<'a> {
    width: usize,
    height: usize,
    /// Each with its left, its top and as much of its name as fits.
    boxes: Vec<(&'a Node, usize, usize, String)>,
    /// Each with whether it ends at a node.
    edges: Vec<(String, bool)>,
}

impl Slot {
    fn width(&self) -> usize {
        GAP + self.node.map_or(0, |_| WIDTH)
    }
}

/// Each node comes after those that it depends on.
pub(crate) fn graph(nodes: &[Node]) -> Html {
    let mut slots = slots(nodes);
    let rows = slots.iter().map(|slot| slot.row + 1).max().unwrap_or(1);
    let width_of = |slots: &[Slot], row: usize| {
        slots.iter().filter(|slot| slot.row == row).map(Slot::width).sum::<usize>()
    };
    let width = (0..rows).map(|row| width_of(&slots, row)).max().unwrap_or(0);
    for row in 0..rows {
        // Under the middle of what leads to it, which keeps most edges from crossing.
        let pull = |slot: &Slot| {
            slot.after
                .iter()
                .filter_map(|before| slots.get(*before))
                .map(|before| before.middle)
                .sum::<usize>()
                / slot.after.len().max(1)
        };
        let mut order: Vec<(usize, usize)> = slots
            .iter()
            .enumerate()
            .filter(|(_, slot)| slot.row == row)
            .map(|(place, slot)| (pull(slot), place))
            .collect();
        order.sort_unstable();
        let mut left = (width - width_of(&slots, row)) / 2;
        for (_, place) in order {
            if let Some(slot) = slots.get_mut(place) {
                (slot.middle, left) = (left + slot.width() / 2, left + slot.width());
            }
        }
    }
    let boxed = |slot: &Slot| {
        let node = nodes.get(slot.node?)?;
        let name = node
            .name
            .chars()
            .take(NAME_CHARS)
            .chain(node.name.chars().nth(NAME_CHARS).map(|_| '…'))
            .collect();
        Some((node, slot.middle - WIDTH / 2, slot.row * ROW + 1, name))
    };
    let edges = slots.iter().flat_map(|to| {
        to.after.iter().filter_map(|from| slots.get(*from)).map(move |from| edge(from, to))
    });
    Html::of(&Drawing {
        width,
        height: (rows - 1) * ROW + HEIGHT + 2,
        boxes: slots.iter().filter_map(boxed).collect(),
        edges: edges.collect(),
    })
}

fn slots(nodes: &[Node]) -> Vec<Slot> {
    let (mut slots, mut passages) = (Vec::<Slot>::new(), Vec::new());
    for (place, node) in nodes.iter().enumerate() {
        let row_of = |before: usize| slots.get(before).map_or(0, |slot| slot.row);
        let row = node.after.iter().map(|before| row_of(*before) + 1).max().unwrap_or(0);
        let through = |&before: &usize| {
            (row_of(before) + 1..row).fold(before, |last, row| {
                if passages.len() == MAX_PASSAGES {
                    return last;
                }
                passages.push(Slot { node: None, row, after: vec![last], middle: 0 });
                nodes.len() + passages.len() - 1
            })
        };
        let after = node.after.iter().map(through).collect();
        slots.push(Slot { node: Some(place), row, after, middle: 0 });
    }
    slots.into_iter().chain(passages).collect()
}

fn edge(from: &Slot, to: &Slot) -> (String, bool) {
    let (start, end) = (from.row * ROW + HEIGHT + 1, to.row * ROW - 5);
    let mut path = format!(
        "M{0} {start}C{0} {2} {1} {2} {1} {end}",
        from.middle,
        to.middle,
        start.midpoint(end)
    );
    let _ = write!(path, "v{}", to.node.map_or(HEIGHT + 6, |_| 4));
    (path, to.node.is_some())
}
