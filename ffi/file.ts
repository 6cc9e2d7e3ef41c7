/** Descriptors that never block. Calls return a count or a descriptor, or `-errno`. */

import * as native from "./bindings.ts";
import { check } from "./errors.ts";

export function open(path: string): number {
  return native.file_open(new TextEncoder().encode(`${path}\0`));
}

export const close: (fd: number) => void = native.file_close;
export const read: (fd: number, address: number, length: number) => number = native.file_read;
export const write: (fd: number, address: number, length: number) => number = native.file_write;
export const ioctl: (fd: number, request: number, argument: Uint8Array) => number =
  native.file_ioctl;
export const ioctlValue: (fd: number, request: number, value: number) => number =
  native.file_ioctl_value;
export const fileSize: (fd: number) => number = native.file_size;
export const setNonblocking: (fd: number) => number = native.file_set_nonblocking;

/** Opens an eventfd, which is readable from {@link signalEvent} until {@link clearEvent}. */
export function openEvent(): number {
  return check(native.event_open(), "open an eventfd");
}

export const signalEvent: (fd: number) => number = native.event_signal;
export const clearEvent: (fd: number) => number = native.event_clear;
