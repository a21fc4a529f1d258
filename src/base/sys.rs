//! The system calls that the standard library lacks. All of our unsafe code is here.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
}

pub fn is_root() -> bool {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

pub fn hostname() -> String {
    let mut name = [0u8; 256];
    // SAFETY: the length given leaves the last byte of the buffer NUL.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) };
    let name = CStr::from_bytes_until_nul(&name).ok().and_then(|name| name.to_str().ok());
    name.filter(|name| !name.is_empty()).unwrap_or("localhost").to_owned()
}

pub fn interface_index(name: &str) -> Option<u32> {
    let name = CString::new(name).ok()?;
    // SAFETY: `name` ends in NUL and outlives the call.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|&index| index != 0)
}

/// The place of a socket that has data or an error to read. None when the time is up, or a signal came.
pub fn first_readable(sockets: &[impl AsFd], longest: Duration) -> io::Result<Option<usize>> {
    let watch = |fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
    let mut watched: Vec<_> = sockets.iter().map(|socket| watch(socket.as_fd().as_raw_fd())).collect();
    let milliseconds = longest.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i32::MAX);
    // SAFETY: the pointer and the length are those of `watched`.
    if unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as libc::nfds_t, milliseconds) } < 0 {
        let error = io::Error::last_os_error();
        return if error.kind() == io::ErrorKind::Interrupted { Ok(None) } else { Err(error) };
    }
    Ok(watched.iter().position(|socket| socket.revents != 0))
}

type NameLookup<T> = unsafe extern "C" fn(*const libc::c_char, *mut T, *mut libc::c_char, usize, *mut *mut T) -> i32;

fn look_up<T, R>(call: NameLookup<T>, name: &str, pick: fn(&T) -> R) -> Option<R> {
    let name = CString::new(name).ok()?;
    let mut strings = vec![0; 1 << 16];
    let mut entry = std::mem::MaybeUninit::uninit();
    let mut found = std::ptr::null_mut();
    // SAFETY: every pointer outlives the call, and `found` is null unless `entry` was filled.
    unsafe {
        call(name.as_ptr(), entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &mut found);
        found.as_ref().map(pick)
    }
}

pub fn account(name: &str) -> Option<Account> {
    look_up(libc::getpwnam_r, name, |user| Account { uid: user.pw_uid, gid: user.pw_gid })
}

pub fn group_id(name: &str) -> Option<u32> {
    look_up(libc::getgrnam_r, name, |group| group.gr_gid)
}

/// Runs `work` with this thread's effective user set to `account`, or returns None if that is not allowed.
pub fn as_account<T>(account: Account, work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: the arguments are plain numbers. The C library's wrapper would change every thread.
    let become_user = |uid: u32| unsafe { libc::syscall(libc::SYS_setresuid, -1, uid, -1) == 0 };
    let result = become_user(account.uid).then(work);
    become_user(0);
    result
}

/// Lets the process open as many files as its hard limit allows: each connection needs one.
pub fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid rlimit for both calls.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// Left alone, glibc keeps the memory of the largest message ever seen, in up to eight arenas a core.
pub fn return_memory_promptly() {
    // SAFETY: these only set parameters of the allocator.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_ARENA_MAX, 4);
        // Small blocks that are kept apart would be merged again at each connection's first buffer.
        libc::mallopt(libc::M_MXFAST, 0);
    }
}

/// Gives the child `file` as descriptor `number`. The file must stay open until the child is spawned.
pub fn pass_descriptor(command: &mut Command, file: &File, number: RawFd) {
    let fd = file.as_raw_fd();
    // SAFETY: the closure makes only async-signal-safe calls.
    unsafe {
        command.pre_exec(move || {
            let passed = libc::dup2(fd, number) >= 0 && libc::fcntl(number, libc::F_SETFD, 0) >= 0;
            if passed { Ok(()) } else { Err(io::Error::last_os_error()) }
        });
    }
}
