/** `packet:NAME`: an interface that exists already, such as a NIC, a veth or a VXLAN device. */

import {
  hasCarrier,
  interfaceIndex,
  interfaceMtu,
  isEthernet,
  isInterfaceUp,
} from "../../ffi/interface.ts";
import { allocate, PAGE, unmap } from "../../ffi/memory.ts";
import {
  closePacketSocket,
  isRingEmpty,
  openPacketSocket,
  takeStatistics,
} from "../../ffi/packet.ts";
import { Failure, quote } from "../errors.ts";
import { INTERFACE_KEYS, InterfaceDevice, validateInterface } from "./interface_device.ts";
import { INTERFACE_DOWN, type PacketAttachment, PacketDriver } from "./packet_driver.ts";
import type { PortKind } from "./port.ts";

const WATCH_INTERVAL_MS = 250;
const JAMMED = "the kernel jammed on a large frame of a kind that it cannot pass on; " +
  "turn UDP and SCTP segmentation off at its sender";

class PacketDevice extends InterfaceDevice<PacketAttachment> {
  /** Whatever the port accepts, the kernel hands us frames as it has them. */
  readonly offloads = true;
  #watching?: ReturnType<typeof setInterval>;

  protected obstacle(): string | undefined {
    const name = this.spec.address;
    if (interfaceIndex(name) < 0) return "the interface is gone; waiting for one of that name";
    return isInterfaceUp(name) ? undefined : INTERFACE_DOWN;
  }

  /** An interface that is down attaches too; its driver then finds that out. */
  protected attach(): PacketAttachment {
    const { address: name, mtu } = this.spec;
    const action = `attach to interface ${quote(name)}`;
    const index = interfaceIndex(name);
    if (index < 0) {
      throw new Failure(`Cannot ${action}: there is none of that name; 'ip link' lists them`);
    }
    if (!isEthernet(name)) {
      throw new Failure(
        `Cannot ${action}: it is not Ethernet; use a NIC, a veth or a VXLAN device`,
      );
    }
    const socket = openPacketSocket(index, action);
    const limit = interfaceMtu(name);
    if (limit < mtu) {
      this.host.log(
        `the interface's MTU is ${limit}, so longer packets will be lost: ` +
          `raise it to ${mtu}, or give this port and the clients mtu=${limit}`,
      );
    }
    const attachment = { ...socket, cursor: allocate(PAGE) };
    this.#watching ??= setInterval(() => this.#watchLosses(), WATCH_INTERVAL_MS);
    return attachment;
  }

  #watchLosses(): void {
    if (!("attachment" in this.state)) return;
    const { fd, ring } = this.state.attachment;
    const { came, dropped } = takeStatistics(fd);
    if (dropped === 0) return;
    if (dropped < came || !isRingEmpty(ring)) {
      return this.host.log(
        `the kernel dropped ${dropped} frames before the switch could read them`,
      );
    }
    // After a frame that it has no virtio-net header for, the kernel may never fill the ring again.
    this.host.log(JAMMED);
    this.recover(JAMMED);
  }

  override close(): Promise<void> {
    clearInterval(this.#watching);
    return super.close();
  }

  protected release(attachment: PacketAttachment): void {
    closePacketSocket(attachment);
    unmap(attachment.cursor);
  }

  trouble(): string | undefined {
    if (!("attachment" in this.state) || hasCarrier(this.spec.address)) return undefined;
    return this.obstacle() ?? "the interface has no carrier";
  }
}

export const packet: PortKind<PacketAttachment> = {
  keys: INTERFACE_KEYS,
  validate: validateInterface,
  open: (spec, host) => new PacketDevice(spec, host).start(),
  drive: (attachment) => new PacketDriver(attachment),
};
