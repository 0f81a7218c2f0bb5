//! Tells `evil.example` from `main.py` and `self.name` by the last label.

/// Endings that are seldom anything but a domain's.
const PLAIN: &str = "com org net edu gov mil io dev ai co xyz biz top site online cloud tech club \
    shop icu fun vip pro onion example invalid internal localhost me tv us uk eu de fr ru cn jp kr \
    br au ca ch nl se fi dk es it cz ua ir kp tw hk nz za mx ly gg tk ga cf gq su vn sg";

/// Endings that are as often a field's or a file's, and so need a path after them.
const DOUBTFUL: &str = "app info link live page run space store website work world click host \
    network email blog news local test sh so cc pl ml in to is at be no id im am fm ws pw la \
    li lu pt ro hu gr tr il ie ee lt lv sk si bg by kz th ph my pk ng ke ar cl pe nu st gl gd ms";

fn lists(list: &str, label: &str) -> bool {
    list.as_bytes()
        .split(|&b| b == b' ')
        .any(|listed| listed.eq_ignore_ascii_case(label.as_bytes()))
}

pub(super) fn is_known(label: &str, has_path: bool) -> bool {
    label.starts_with("xn--") || lists(PLAIN, label) || (has_path && lists(DOUBTFUL, label))
}
