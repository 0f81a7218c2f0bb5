//! Finds `[1]` and `[1, 2]` in text, one way for the check and for each format.

pub(super) const MAX_ID_CHARS: usize = 32;

pub(super) enum Piece<'a> {
    Text(&'a str),
    Marker(&'a str),
}

pub(super) fn is_id(text: &str) -> bool {
    (1..=MAX_ID_CHARS).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
}

/// A digit is what tells a marker that has no citation from a remark such as `[sic]`.
pub(super) fn pieces<'a>(line: &'a str, ids: &[String]) -> Vec<Piece<'a>> {
    let cites = |part: &str| {
        is_id(part)
            && (part.contains(|c: char| c.is_ascii_digit()) || ids.iter().any(|id| id == part))
    };
    let (mut pieces, mut done) = (Vec::new(), 0);
    for (open, _) in line.match_indices('[') {
        let (before, rest) = line.split_at(open + 1);
        let Some(length) = rest.find(['[', ']']) else { break };
        let (inside, after) = rest.split_at(length);
        let parts = inside.split([',', ';', '–']).map(str::trim);
        if after.starts_with(']') && parts.clone().any(cites) {
            pieces.extend(before.get(done..open).map(Piece::Text));
            // A range stays whole, and so fails: splitting it would lose what lies between.
            pieces.extend(inside.split([',', ';']).map(str::trim).map(Piece::Marker));
            done = open + length + 2;
        }
    }
    pieces.extend(line.get(done..).map(Piece::Text));
    pieces
}
