//! Names of fixed size, for values of any size. They are too wide to collide.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::BitXor;
use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};

/// The first half of a SHA-256, and so the same in every process.
pub type Fingerprint = [u8; 16];

pub fn fingerprint(bytes: &[u8]) -> Fingerprint {
    let hash = digest(&SHA256, bytes);
    std::array::from_fn(|index| hash.as_ref()[index])
}

pub fn hex_digits(bytes: [u8; 16]) -> [u8; 32] {
    let mut digits = [0; 32];
    for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [byte >> 4, byte & 15];
    }
    digits.map(|digit| digit + if digit < 10 { b'0' } else { b'a' - 10 })
}

/// Quicker than a [`Fingerprint`], but under a key that only this process has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest(u64, u64);

impl Digest {
    pub fn of(value: impl Hash) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let mut hasher = KEY.build_hasher();
        value.hash(&mut hasher);
        let first = hasher.finish();
        hasher.write_u8(0);
        Self(first, hasher.finish())
    }

    /// Spreads digests evenly over `0..count`.
    pub fn among(self, count: usize) -> usize {
        self.0 as usize % count
    }
}

/// The digest of a pair of different things.
impl BitXor for Digest {
    type Output = Self;

    fn bitxor(self, other: Self) -> Self {
        Self(self.0 ^ other.0, self.1 ^ other.1)
    }
}
