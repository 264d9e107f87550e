//! Ports that no other test uses, in this process or another.

use std::net::TcpListener;

const BLOCK: u16 = 40;

/// A block of ports below the range that outgoing connections take theirs from.
pub struct Ports {
    pub first: u16,
    /// The port after the block, held as a lock.
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Self {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
        let mut firsts: Vec<u16> = (10_000..20_000).step_by(usize::from(BLOCK) + 10).collect();
        fastrand::shuffle(&mut firsts);
        let claimed = firsts.into_iter().find_map(|first| {
            let ports = Self { first, _claim: bind(first + BLOCK)? };
            (first..first + BLOCK).all(|port| bind(port).is_some()).then_some(ports)
        });
        claimed.expect("a free block of ports")
    }
}
