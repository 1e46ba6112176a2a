//! A link on loopback that can be watched and cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;

#[derive(Default)]
struct Wire {
    /// Of both directions.
    carried: Mutex<Vec<u8>>,
    is_cut: AtomicBool,
}

pub struct TcpProxy {
    pub address: SocketAddr,
    wire: Arc<Wire>,
}

impl TcpProxy {
    pub fn to(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let relay = Self { address: listener.local_addr()?, wire: Arc::default() };
        let wire = relay.wire.clone();
        std::thread::spawn(move || {
            for (near, far) in listener.incoming().flatten().filter_map(|near| {
                Some((Arc::new(near), Arc::new(TcpStream::connect(server).ok()?)))
            }) {
                for (from, to, wire) in
                    [(near.clone(), far.clone(), wire.clone()), (far, near, wire.clone())]
                {
                    std::thread::spawn(move || pump(&from, &to, &wire));
                }
            }
        });
        Ok(relay)
    }

    /// The bytes that it has carried since the last call.
    pub fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.wire.carried.lock())
    }

    /// While it is cut, neither end is told. What was sent meanwhile arrives late.
    pub fn cut(&self, is_cut: bool) {
        self.wire.is_cut.store(is_cut, Ordering::SeqCst);
    }
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, wire: &Wire) {
    let mut buffer = vec![0; 64 << 10];
    to.set_nodelay(true).ok();
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        while wire.is_cut.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
        }
        wire.carried.lock().extend(&buffer[..length]);
        if length == 0 || to.write_all(&buffer[..length]).is_err() {
            to.shutdown(Shutdown::Both).ok();
            return;
        }
    }
}
