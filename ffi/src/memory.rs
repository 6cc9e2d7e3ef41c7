//! Mappings, and the loops over bytes that cost too much from JavaScript.

use crate::{minus_errno, pointer};
use deno_bindgen::deno_bindgen;
use libc::*;
use std::ptr::null_mut;
use std::sync::atomic::{fence, Ordering};

/// Maps a file, or with a negative `fd` zeroes that take no memory until they are written.
#[deno_bindgen]
fn memory_map(fd: i32, size: f64, offset: f64) -> f64 {
    let (size, access) = (size as usize, PROT_READ | PROT_WRITE);
    let flags = match fd {
        0.. => MAP_SHARED,
        _ => MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE,
    };
    let address = unsafe { mmap(null_mut(), size, access, flags, fd, offset as off_t) };
    if address == MAP_FAILED {
        return minus_errno() as f64;
    }
    if fd < 0 {
        // These are used sparsely: huge pages would make them resident whole.
        unsafe { madvise(address, size, MADV_NOHUGEPAGE) };
    }
    address as usize as f64
}

#[deno_bindgen]
fn memory_unmap(address: f64, size: f64) {
    unsafe { munmap(pointer(address), size as usize) };
}

/// Gives whole pages of zero-filled mappings back to the kernel; they read as zeroes again.
#[deno_bindgen]
fn memory_discard(address: f64, size: f64) {
    unsafe { madvise(pointer(address), size as usize, MADV_DONTNEED) };
}

/// Runs a list of `[from, to, length]`.
#[deno_bindgen]
fn memory_copy_list(list: f64, count: u32) {
    let list = unsafe { std::slice::from_raw_parts(pointer::<[f64; 3]>(list), count as usize) };
    for &[from, to, length] in list {
        unsafe { std::ptr::copy(pointer::<u8>(from), pointer(to), length as u32 as usize) };
    }
}

/// The 16-bit one's complement sum (RFC 1071) of big-endian words, not inverted.
#[deno_bindgen]
fn memory_checksum(address: f64, length: u32) -> u32 {
    let bytes = unsafe { std::slice::from_raw_parts(pointer::<u8>(address), length as usize) };
    let words = bytes.chunks_exact(4);
    let mut last = [0; 4];
    last[..words.remainder().len()].copy_from_slice(words.remainder());
    let value = |word: &[u8]| u32::from_ne_bytes(word.try_into().unwrap()) as u64;
    let mut sum = words.map(value).sum::<u64>() + value(&last);
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    u16::from_be(sum as u16) as u32
}

#[deno_bindgen]
fn memory_fence() {
    fence(Ordering::SeqCst);
}
