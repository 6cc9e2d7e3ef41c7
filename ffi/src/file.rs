//! Descriptors: opening, reading and writing.

use crate::{pointer, sys};
use deno_bindgen::deno_bindgen;
use libc::*;

/// `path` ends in a zero byte.
#[deno_bindgen]
fn file_open(path: &[u8]) -> i32 {
    sys!(open(path.as_ptr().cast(), O_RDWR | O_NONBLOCK | O_CLOEXEC))
}

#[deno_bindgen]
fn file_close(fd: i32) {
    unsafe { close(fd) };
}

#[deno_bindgen]
fn file_read(fd: i32, address: f64, length: u32) -> i32 {
    sys!(read(fd, pointer(address), length as usize))
}

#[deno_bindgen]
fn file_write(fd: i32, address: f64, length: u32) -> i32 {
    sys!(write(fd, pointer(address), length as usize))
}

#[deno_bindgen]
fn file_ioctl(fd: i32, request: u32, argument: &mut [u8]) -> i32 {
    sys!(ioctl(fd, request as _, argument.as_mut_ptr()))
}

#[deno_bindgen]
fn file_ioctl_value(fd: i32, request: u32, value: u32) -> i32 {
    sys!(ioctl(fd, request as _, value as c_ulong))
}

#[deno_bindgen]
fn file_size(fd: i32) -> f64 {
    let mut status: stat = unsafe { std::mem::zeroed() };
    match sys!(fstat(fd, &mut status)) {
        0 => status.st_size as f64,
        error => error as f64,
    }
}

#[deno_bindgen]
fn file_set_nonblocking(fd: i32) -> i32 {
    sys!(fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK))
}

#[deno_bindgen]
fn event_open() -> i32 {
    sys!(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC))
}

#[deno_bindgen]
fn event_signal(fd: i32) -> i32 {
    sys!(eventfd_write(fd, 1))
}

#[deno_bindgen]
fn event_clear(fd: i32) -> i32 {
    sys!(eventfd_read(fd, &mut 0))
}
