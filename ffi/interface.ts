/** Network interfaces of this process's namespace, by name. */

import { close, ioctl } from "./file.ts";
import { AF_UNIX, openSocket, SOCK_DGRAM } from "./socket.ts";

const SIOCGIFFLAGS = 0x8913;
const SIOCSIFFLAGS = 0x8914;
const SIOCGIFMTU = 0x8921;
const SIOCSIFMTU = 0x8922;
const SIOCGIFHWADDR = 0x8927;
const SIOCGIFINDEX = 0x8933;
const IFF_UP = 0x1;
const IFF_RUNNING = 0x40;
const ARPHRD_ETHER = 1;

const IFREQ_SIZE = 40;
const IFREQ_VALUE = 16;

/** The kernel's rule, less `%`, which it would expand, and with visible ASCII only. */
export function isInterfaceName(name: string): boolean {
  return /^[!-~]{1,15}$/.test(name) && !/[/:%]|^\.\.?$/.test(name);
}

/** A `struct ifreq` that holds one integer. */
export function interfaceRequest(name: string, value: number): Uint8Array {
  const request = new Uint8Array(IFREQ_SIZE);
  request.set(new TextEncoder().encode(name).subarray(0, IFREQ_VALUE - 1));
  new DataView(request.buffer).setInt32(IFREQ_VALUE, value, true);
  return request;
}

/** The request's integer after the call, or `-errno`. */
function control(name: string, command: number, value = 0): number {
  const socket = openSocket(AF_UNIX, SOCK_DGRAM, 0);
  if (socket < 0) return socket;
  const request = interfaceRequest(name, value);
  const result = ioctl(socket, command, request);
  close(socket);
  return result < 0 ? result : new DataView(request.buffer).getInt32(IFREQ_VALUE, true);
}

/** Negative if there is no such interface. */
export function interfaceIndex(name: string): number {
  return control(name, SIOCGIFINDEX);
}

export function interfaceMtu(name: string): number {
  return control(name, SIOCGIFMTU);
}

export function setInterfaceMtu(name: string, mtu: number): number {
  return control(name, SIOCSIFMTU, mtu);
}

export function isEthernet(name: string): boolean {
  // The hardware address starts with 16 bits of type; the address's own bytes may set the sign.
  return (control(name, SIOCGIFHWADDR) & 0xffff) === ARPHRD_ETHER;
}

function hasFlag(name: string, flag: number): boolean {
  const flags = control(name, SIOCGIFFLAGS);
  return flags >= 0 && (flags & flag) !== 0;
}

export function isInterfaceUp(name: string): boolean {
  return hasFlag(name, IFF_UP);
}

export function hasCarrier(name: string): boolean {
  return hasFlag(name, IFF_RUNNING);
}

export function setInterfaceUp(name: string): number {
  const flags = control(name, SIOCGIFFLAGS);
  return flags < 0 ? flags : control(name, SIOCSIFFLAGS, flags | IFF_UP);
}
