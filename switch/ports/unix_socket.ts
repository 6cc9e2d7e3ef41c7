/** The Unix socket of a port: it listens or connects, and has one peer at a time. */

import { chmodSync, lchownSync, lstatSync, rmSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import * as errors from "../../ffi/errors.ts";
import { close } from "../../ffi/file.ts";
import { watch } from "../../ffi/poll.ts";
import * as socket from "../../ffi/socket.ts";
import { Failure, quote, UsageError } from "../errors.ts";
import { parseOnOff } from "../units.ts";
import { type DeviceHost, settingsOf } from "./port.ts";
import type { PortSpec } from "./spec.ts";

const RETRY_MS = 100;
/** A peer that restarts may knock before its old connection has been cleared away. */
const SECOND_CLIENT_GRACE_MS = 1000;

function parseMode(text: string): number {
  if (/^0?[0-7]{3}$/.test(text)) return parseInt(text, 8);
  throw new UsageError(`${quote(text)} must be three octal digits, such as 660`);
}

function parseGroup(text: string): string {
  if (/^\w[\w.@ -]*$/.test(text)) return text;
  throw new UsageError(`${quote(text)} must be a group's name or number, such as kvm`);
}

/** The keys of every kind whose address is a Unix socket. */
export const SOCKET_KEYS = { client: parseOnOff, mode: parseMode, group: parseGroup };

/** The `validate` of such a kind. */
export function validateSocket(spec: PortSpec): void {
  if (new TextEncoder().encode(spec.address).length > socket.LONGEST_SOCKET_PATH) {
    throw new UsageError(
      `${quote(spec.address)} is too long for a socket: ` +
        `use a path of up to ${socket.LONGEST_SOCKET_PATH} bytes`,
    );
  }
  const { client, mode, group } = settingsOf(spec, SOCKET_KEYS);
  if (client && (mode !== undefined || group !== undefined)) {
    throw new UsageError("a client does not make the socket: drop 'mode' and 'group', or 'client'");
  }
}

/** Finds peers for a port, one after another. */
export class UnixSocket {
  readonly host: DeviceHost;
  readonly onPeer: (fd: number) => void;
  readonly isClient: boolean;
  /** What the port waits for while it has no peer. */
  readonly waitingFor: string;
  readonly #path: string;
  readonly #listener?: Listener;
  #peer = -1;
  #closed = false;
  #lastComplaint = "";
  /** Cancels the one watch or timer that is pending. */
  #cancel = (): void => {};

  /**
   * `onPeer` is called from the event loop with a connection that never blocks. It is called again
   * only after {@link hangUp}.
   */
  constructor(spec: PortSpec, host: DeviceHost, onPeer: (fd: number) => void) {
    this.host = host;
    this.onPeer = onPeer;
    const { client = false, mode, group } = settingsOf(spec, SOCKET_KEYS);
    this.isClient = client;
    this.#path = spec.address;
    this.waitingFor = client ? `waiting for a server at ${spec.address}` : "waiting for a client";
    if (client) this.#after(0, () => this.#connect());
    else this.#listener = new Listener(spec.address, mode, group);
    this.#listen();
  }

  /** Closes the peer's descriptor, which nothing may use or watch any more, and finds the next. */
  hangUp(): void {
    if (this.#peer < 0) return;
    close(this.#peer);
    this.#peer = -1;
    if (this.#closed) return;
    if (this.isClient) this.#after(RETRY_MS, () => this.#connect());
    else this.#listen();
  }

  /** Hangs up for good, and removes the socket file if we made it. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#cancel();
    this.hangUp();
    this.#listener?.close();
  }

  #after(milliseconds: number, action: () => void): void {
    this.#cancel();
    const timer = setTimeout(action, milliseconds);
    this.#cancel = () => clearTimeout(timer);
  }

  #listen(): void {
    if (!this.#listener) return;
    const { fd } = this.#listener;
    this.#cancel();
    this.#cancel = watch(fd, () => {
      if (this.#peer < 0) this.#accept(fd);
      else this.#after(SECOND_CLIENT_GRACE_MS, () => this.#turnAway(fd));
    });
  }

  #accept(listener: number): void {
    const fd = socket.accept(listener);
    if (fd >= 0) return this.#adopt(fd);
    if (fd === -errors.EAGAIN) return;
    this.#complain(`cannot accept a client: ${errors.describe(fd)}`);
    this.#after(RETRY_MS, () => this.#listen());
  }

  #turnAway(listener: number): void {
    const fd = socket.accept(listener);
    if (fd >= 0) close(fd);
    this.host.log("turned a second client away: give each its own port");
    this.#listen();
  }

  #connect(): void {
    const fd = connectTo(this.#path, socket.SOCK_STREAM);
    if (fd >= 0) return this.#adopt(fd);
    const isAbsent = fd === -errors.ENOENT || fd === -errors.ECONNREFUSED || errors.isTemporary(fd);
    if (!isAbsent) this.#complain(`cannot connect to ${quote(this.#path)}: ${errors.describe(fd)}`);
    this.#after(RETRY_MS, () => this.#connect());
  }

  #adopt(fd: number): void {
    this.#peer = fd;
    this.#lastComplaint = "";
    this.onPeer(fd);
  }

  #complain(message: string): void {
    if (message !== this.#lastComplaint) this.host.log(`${message}; still trying`);
    this.#lastComplaint = message;
  }
}

/** A listening socket and its file. */
class Listener {
  readonly fd: number;
  readonly #file?: Stats;

  constructor(readonly path: string, mode?: number, group?: string) {
    const action = `listen on ${quote(path)}`;
    const gid = group === undefined ? undefined : groupId(group);
    this.fd = errors.check(socket.openSocket(socket.AF_UNIX, socket.SOCK_STREAM, 0), action);
    try {
      errors.check(bindOverStale(this.fd, path), action, {
        [errors.ENOENT]: `there is no folder ${quote(dirname(path))}; make it first`,
        [errors.EACCES]: "permission denied; choose a folder that this user may write to",
        [errors.EADDRINUSE]: lstatOrNothing(path)?.isSocket()
          ? "another program or port is using it; stop that, or choose another path"
          : "a file that is no socket is in the way; move it, or choose another path",
      });
      this.#file = lstatSync(path);
      // Nobody can connect before `listen`, so nobody slips in under looser permissions.
      if (gid !== undefined) giveToGroup(path, gid);
      if (mode !== undefined) chmodSync(path, mode);
      errors.check(socket.listen(this.fd), action);
    } catch (error) {
      this.close();
      if (error instanceof Failure) throw error;
      throw new Failure(`Cannot ${action}: ${errors.messageOf(error)}`);
    }
  }

  close(): void {
    // The path may have been given to another socket since. Ours pins its inode while it is open.
    const now = lstatOrNothing(this.path);
    try {
      if (now && now.ino === this.#file?.ino && now.dev === this.#file.dev) rmSync(this.path);
    } catch {
      // A folder that has turned read-only keeps a stale socket, which the next start replaces.
    }
    close(this.fd);
  }
}

function bindOverStale(fd: number, path: string): number {
  const result = socket.bind(fd, socket.unixAddress(path));
  if (result !== -errors.EADDRINUSE || !lstatOrNothing(path)?.isSocket()) return result;
  // A live listener answers a datagram socket with "wrong type", and never learns of the probe.
  const probe = connectTo(path, socket.SOCK_DGRAM);
  if (probe >= 0) close(probe);
  if (probe !== -errors.ECONNREFUSED) return result;
  rmSync(path, { force: true });
  return socket.bind(fd, socket.unixAddress(path));
}

function connectTo(path: string, type: number): number {
  const fd = socket.openSocket(socket.AF_UNIX, type, 0);
  if (fd < 0) return fd;
  const result = socket.connect(fd, socket.unixAddress(path));
  if (result < 0) close(fd);
  return result < 0 ? result : fd;
}

function lstatOrNothing(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}

function groupId(group: string): number {
  if (/^\d{1,9}$/.test(group)) return Number(group);
  try {
    const { success, stdout } = new Deno.Command("getent", { args: ["group", group] }).outputSync();
    if (success) return Number(new TextDecoder().decode(stdout).split(":")[2]);
  } catch {
    // Without getent only numbers can be used, which the message allows for.
  }
  throw new Failure(
    `Cannot find group ${quote(group)}: give a name that 'getent group' lists, or a number`,
  );
}

function giveToGroup(path: string, gid: number): void {
  try {
    lchownSync(path, -1, gid);
  } catch {
    throw new Failure(
      `Cannot give ${quote(path)} to group ${gid}: run as root or as a member of that group`,
    );
  }
}
