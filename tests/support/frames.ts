/** Ethernet frames that carry a number, so that loss and reordering show. */

export const BROADCAST = new Uint8Array(6).fill(0xff);

/** A locally administered address. */
export function mac(station: number): Uint8Array {
  const address = Uint8Array.of(2, 0, 0, 0, 0, 0);
  new DataView(address.buffer).setUint32(2, station);
  return address;
}

export interface FrameShape {
  /** Stations' numbers, or addresses. By default from station 1 to all. */
  readonly from?: number | Uint8Array;
  readonly to?: number | Uint8Array;
  readonly length?: number;
  readonly number?: number;
  /** VLANs, outermost first. */
  readonly tags?: readonly number[];
}

export function frame(shape: FrameShape = {}): Uint8Array {
  const { from = 1, to = BROADCAST, length = 60, number = 0, tags = [] } = shape;
  const bytes = new Uint8Array(length);
  const view = new DataView(bytes.buffer);
  bytes.set(typeof to === "number" ? mac(to) : to);
  bytes.set(typeof from === "number" ? mac(from) : from, 6);
  tags.forEach((vlan, index) => view.setUint32(12 + 4 * index, 0x81000000 + vlan));
  const payload = 14 + 4 * tags.length;
  view.setUint16(payload - 2, 0x88b5);
  for (let at = payload; at < length; at++) bytes[at] = at - payload + number;
  view.setUint32(length - 4, number);
  return bytes;
}

export function numberOf(bytes: Uint8Array): number {
  return new DataView(bytes.buffer, bytes.byteOffset).getUint32(bytes.length - 4);
}

export function senderOf(bytes: Uint8Array): number {
  return new DataView(bytes.buffer, bytes.byteOffset).getUint32(8);
}
