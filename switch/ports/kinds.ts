import { memory } from "./memory.ts";
import { netmap } from "./netmap/kind.ts";
import { packet } from "./packet.ts";
import type { PortKind } from "./port.ts";
import { stream } from "./stream.ts";
import { sink, source } from "./synthetic.ts";
import { tap } from "./tap.ts";
import { vhostUser } from "./vhost_user/device.ts";

/** Every kind of port, by the word that starts its SPEC. */
export const KINDS: Readonly<Record<string, PortKind>> = {
  netmap,
  "vhost-user": vhostUser,
  tap,
  packet,
  stream,
  source,
  sink,
  memory,
};
