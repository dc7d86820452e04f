//! Ids and secrets that cannot be guessed.

pub fn bytes<const COUNT: usize>() -> [u8; COUNT] {
    let mut bytes = [0; COUNT];
    // AWS-LC aborts rather than fail to find randomness.
    let _ = aws_lc_rs::rand::fill(&mut bytes);
    bytes
}

pub fn hex<const BYTES: usize>() -> String {
    bytes::<BYTES>().iter().map(|byte| format!("{byte:02x}")).collect()
}
