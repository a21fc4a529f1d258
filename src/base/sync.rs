//! Locks that outlive a panic, and signals between threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{self, Condvar, MutexGuard, PoisonError, RwLockReadGuard, RwLockWriteGuard};
use std::thread::JoinHandle;
use std::time::Duration;

use super::error::{Context, Kind, Result};

/// A mutex without poisoning: a bug that ends one connection must not stop the mail on all others.
#[derive(Default)]
pub struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Mutex(sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A read-write lock without poisoning.
#[derive(Default)]
pub struct RwLock<T>(sync::RwLock<T>);

impl<T> RwLock<T> {
    pub const fn new(value: T) -> Self {
        RwLock(sync::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Wakes one background thread. A ring while the thread is busy is kept for its next wait.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    waiter: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.waiter.notify_one();
    }

    /// Says whether it was rung.
    pub fn wait(&self, longest: Duration) -> bool {
        let waited = self.waiter.wait_timeout_while(self.rung.lock(), longest, |rung| !*rung);
        std::mem::take(&mut *waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}

/// Tells every background thread to finish.
#[derive(Default)]
pub struct Stop {
    requested: Mutex<bool>,
    sleepers: Condvar,
}

impl Stop {
    pub fn request(&self) {
        *self.requested.lock() = true;
        self.sleepers.notify_all();
    }

    pub fn is_requested(&self) -> bool {
        *self.requested.lock()
    }

    /// Sleeps, and says whether to carry on afterwards.
    pub fn sleep(&self, duration: Duration) -> bool {
        let waited = self.sleepers.wait_timeout_while(self.requested.lock(), duration, |requested| !*requested);
        !*waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// One of a bounded number, given back even in a panic.
pub struct Seat<'a>(&'a AtomicUsize);

impl Seat<'_> {
    pub fn take(taken: &AtomicUsize, most: usize) -> Option<Seat<'_>> {
        taken.fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1)).ok().map(|_| Seat(taken))
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Starts a thread under a name that shows in top(1).
pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    let builder = std::thread::Builder::new().name(name.into()).stack_size(1 << 20);
    builder.spawn(work).context(Kind::System, "cannot start a thread")
}
