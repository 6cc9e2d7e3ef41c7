/** UDP sockets on loopback that cost one system call a packet, and nothing besides. */

import { check } from "../../ffi/errors.ts";
import { read, write } from "../../ffi/file.ts";
import { Memory } from "../../ffi/memory.ts";
import * as socket from "../../ffi/socket.ts";
import { classOf, PACKET } from "./experiment.ts";

const AF_INET = 2;
const SO_PRIORITY = 12;
const PAYLOAD = PACKET - 14 - 20 - 8;

export class UdpSocket {
  readonly payload = new Memory(PAYLOAD);
  readonly #fd = check(socket.openSocket(AF_INET, socket.SOCK_DGRAM, 0), "open a UDP socket");

  /** The socket that a client's packets go to. It holds as many as fit, unless it is read. */
  static receiverFor(client: number): UdpSocket {
    const receiver = new UdpSocket();
    check(socket.bind(receiver.#fd, addressOf(client)), "bind a UDP socket");
    return receiver;
  }

  static senderFor(client: number): UdpSocket {
    const sender = new UdpSocket();
    const priority = new Uint8Array(Int32Array.of(classOf(client)).buffer);
    check(socket.setOption(sender.#fd, socket.SOL_SOCKET, SO_PRIORITY, priority), "set a priority");
    check(socket.connect(sender.#fd, addressOf(client)), "connect a UDP socket");
    return sender;
  }

  /** False if the socket's buffer is full. */
  send(): boolean {
    return write(this.#fd, this.payload.address, PAYLOAD) > 0;
  }

  receive(): boolean {
    return read(this.#fd, this.payload.address, PAYLOAD) > 0;
  }
}

function addressOf(client: number): Uint8Array {
  const address = Uint8Array.of(AF_INET, 0, 0, 0, 127, 0, 0, 1, ...new Uint8Array(8));
  new DataView(address.buffer).setUint16(2, 7000 + client);
  return address;
}
