//! Seeded randomness, and a TCP relay that uses it to cut what passes into pieces.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) as usize % bound
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Up to `cuts` + 1 pieces, none of them empty. Half of the cuts fall near the start, where a head is.
    pub fn split<'b>(&mut self, mut bytes: &'b [u8], cuts: usize) -> Vec<&'b [u8]> {
        let mut pieces = Vec::new();
        for cut in 0..=cuts {
            let longest = self.pick(&[bytes.len().min(40), bytes.len()]);
            let length = if cut == cuts { bytes.len() } else { self.below(longest + 1) };
            pieces.extend(bytes.split_off(..length).filter(|piece| !piece.is_empty()));
        }
        pieces
    }
}

/// The address of a relay to `target`.
pub fn splitter(target: SocketAddr, seed: u64) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for (near, number) in listener.incoming().map_while(Result::ok).zip(0..) {
            let Ok(far) = TcpStream::connect(target) else { return };
            for (from, to) in [(&near, &far), (&far, &near)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                thread::spawn(move || {
                    let _ = relay(&from, &to, Random(seed + number));
                    to.shutdown(Shutdown::Write)
                });
            }
        }
    });
    address
}

fn relay(mut from: &TcpStream, mut to: &TcpStream, mut random: Random) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = from.read(&mut buffer)? {
        for piece in random.split(&buffer[..length], 5) {
            to.write_all(piece)?;
            // Gives the receiver a chance to read this piece alone.
            thread::sleep(Duration::from_micros(200));
        }
    }
    Ok(())
}
