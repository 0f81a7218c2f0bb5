pub fn add(a: u8, b: u8) -> u8 {
    a - b
}

#[test]
fn adds() {
    assert_eq!(add(3, 2), 5);
}
