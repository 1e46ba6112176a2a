//! A link on loopback that can be watched and cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;

#[derive(Default)]
struct Link {
    /// The bytes of both directions.
    carried: Mutex<Vec<u8>>,
    is_cut: AtomicBool,
}

pub struct TcpProxy {
    pub address: SocketAddr,
    pub server: SocketAddr,
    link: Arc<Link>,
}

impl TcpProxy {
    pub fn to(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let proxy = Self { address: listener.local_addr()?, server, link: Arc::default() };
        let link = proxy.link.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(server) else { continue };
                let near = Arc::new(near);
                let far = Arc::new(far);
                for (from, to, link) in
                    [(near.clone(), far.clone(), link.clone()), (far, near, link.clone())]
                {
                    std::thread::spawn(move || forward(&from, &to, &link));
                }
            }
        });
        Ok(proxy)
    }

    /// The bytes that it has carried since the last call.
    pub fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.link.carried.lock())
    }

    /// Stops forwarding without closing the connection, or resumes. What was sent meanwhile arrives late.
    pub fn cut(&self, is_cut: bool) {
        self.link.is_cut.store(is_cut, Ordering::SeqCst);
    }
}

fn forward(mut from: &TcpStream, mut to: &TcpStream, link: &Link) {
    let mut buffer = vec![0; 64 << 10];
    to.set_nodelay(true).ok();
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        while link.is_cut.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
        }
        link.carried.lock().extend(&buffer[..length]);
        if length == 0 || to.write_all(&buffer[..length]).is_err() {
            to.shutdown(Shutdown::Both).ok();
            return;
        }
    }
}
