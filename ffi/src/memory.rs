//! Mappings, and the loops over bytes that cost too much from JavaScript.

use crate::{minus_errno, pointer};
use deno_bindgen::deno_bindgen;
use libc::*;
use std::ptr::{copy, null_mut};
use std::slice::from_raw_parts;
use std::sync::atomic::{fence, AtomicU64, Ordering};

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

/// Turns whole pages of anonymous memory into zeroes, which take no memory until they are written.
#[deno_bindgen]
fn memory_discard(address: f64, size: f64) {
    for advice in [MADV_NOHUGEPAGE, MADV_DONTNEED] {
        unsafe { madvise(pointer(address), size as usize, advice) };
    }
}

/// Gives the kernel back the pages that glibc's allocator has kept after they were freed.
#[deno_bindgen]
fn memory_trim() {
    #[cfg(target_env = "gnu")]
    unsafe {
        malloc_trim(0)
    };
}

#[deno_bindgen]
fn memory_copy(from: f64, to: f64, length: u32) {
    unsafe { copy(pointer::<u8>(from), pointer(to), length as usize) };
}

/// Fetching so many frames ahead gains about 5% between vhost-user ports; twice as many gain less.
const AHEAD: usize = 8;

#[allow(unused_variables)]
fn prefetch((source, target): (*mut u8, *mut u8), header: usize) {
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!(
            "prefetcht0 [{source}]",
            "prefetcht0 [{source} + {back}]",
            "prefetchw [{target}]",
            "prefetcht0 [{target} + {back}]",
            source = in(reg) source,
            target = in(reg) target,
            back = in(reg) header.wrapping_neg(),
            options(nostack, readonly, preserves_flags),
        );
    }
}

/// Copies up to `most` bytes of each frame between two arrays of addresses, with the `header` bytes
/// before it.
#[deno_bindgen]
fn memory_copy_frames(from: f64, to: f64, lengths: f64, count: u32, header: u32, most: u32) {
    let (count, header) = (count as usize, header as usize);
    let from = unsafe { from_raw_parts(pointer::<f64>(from), count) };
    let to = unsafe { from_raw_parts(pointer::<f64>(to), count) };
    let lengths = unsafe { from_raw_parts(pointer::<u32>(lengths), count) };
    let frame = |index: usize| (pointer::<u8>(from[index]), pointer::<u8>(to[index]));
    (0..count.min(AHEAD)).for_each(|index| prefetch(frame(index), header));
    for (index, &length) in lengths.iter().enumerate() {
        if index + AHEAD < count {
            prefetch(frame(index + AHEAD), header);
        }
        let (source, target) = frame(index);
        unsafe {
            copy_header(source.sub(header), target.sub(header), header);
            copy_frame(source, target, length.min(most) as usize);
        }
    }
}

/// The shortest frames are copied as two overlapping halves, which saves a call.
unsafe fn copy_frame(from: *const u8, to: *mut u8, length: usize) {
    const HALF: usize = 32;
    if !(HALF..=2 * HALF).contains(&length) {
        return copy(from, to, length);
    }
    for at in [0, length - HALF] {
        copy(from.add(at), to.add(at), HALF);
    }
}

/// Copies what frames have beyond their first `head` bytes, between two arrays of addresses.
#[deno_bindgen]
fn memory_copy_tails(from: f64, to: f64, lengths: f64, count: u32, head: u32) {
    let (count, head) = (count as usize, head as usize);
    let from = unsafe { from_raw_parts(pointer::<f64>(from), count) };
    let to = unsafe { from_raw_parts(pointer::<f64>(to), count) };
    let lengths = unsafe { from_raw_parts(pointer::<u32>(lengths), count) };
    for (index, &length) in lengths.iter().enumerate() {
        let tail = |frames: &[f64]| pointer::<u8>(frames[index]).wrapping_add(head);
        unsafe { copy(tail(from), tail(to), (length as usize).saturating_sub(head)) };
    }
}

/// A virtio-net header is mostly there already, and writing it would take its cache line from a peer.
unsafe fn copy_header(from: *const u8, to: *mut u8, length: usize) {
    let read = |at: *const u8| at.cast::<[u32; 3]>().read_unaligned();
    if length != 0 && (length != 12 || read(from) != read(to)) {
        copy(from, to, length);
    }
}

/// The 16-bit one's complement sum (RFC 1071) of big-endian words, not inverted.
#[deno_bindgen]
fn memory_checksum(address: f64, length: u32) -> u32 {
    let bytes = unsafe { from_raw_parts(pointer::<u8>(address), length as usize) };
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

#[deno_bindgen]
fn memory_load_fence() {
    fence(Ordering::Acquire);
}

/// Stores two little-endian words as one, at an address that is a multiple of 8.
#[deno_bindgen]
fn memory_store_words(address: f64, low: i32, high: i32) {
    let both = (high as u64) << 32 | low as u32 as u64;
    unsafe { (*pointer::<AtomicU64>(address)).store(both, Ordering::SeqCst) };
}
