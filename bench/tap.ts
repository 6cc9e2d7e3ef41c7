/** iperf3 between two namespaces. No process is pinned, and all share the machine's CPUs. */

import { namespacesAnd } from "../tests/support/namespace.ts";
import { findCommand, unmet } from "../tests/support/requirements.ts";
import { startIperf } from "../tests/support/traffic.ts";
import { sleep } from "../tests/support/wait.ts";
import { arrived, joinHosts, kernelBridge, mysched, RECEIVER_ADDRESS, vdeSwitch } from "./hosts.ts";
import { each, perSecond } from "./measure.ts";
import type { Bench } from "./report.ts";

const JOINTS = {
  mysched: mysched("tap:a", "tap:b"),
  vde_switch: vdeSwitch,
  "kernel bridge": kernelBridge,
};
type Name = keyof typeof JOINTS;

/** With the headers of UDP, IPv4 and Ethernet, this makes a frame of 64 bytes. */
const SMALL_UDP = "--udp --bitrate 0 --length 22";

async function measure(bench: Bench, name: Name, what: "bytes" | "frames"): Promise<number> {
  await using hosts = await joinHosts(JOINTS[name]);
  const options = what === "frames" ? [SMALL_UDP] : [];
  await startIperf(hosts.sender, hosts.receiver, RECEIVER_ADDRESS, ...options);
  await sleep(2 * bench.warmUp * 1000);
  return await perSecond(() => arrived(hosts)[what], bench.seconds);
}

export default async function tap(bench: Bench): Promise<void> {
  const missing = unmet(namespacesAnd("iperf3", "ss"));
  if (missing.length > 0) return bench.skip("TAP to TAP", missing.join(", "));
  const hasVde = findCommand("vde_switch") !== undefined;
  if (!hasVde) bench.skip("vde_switch", "vde2");
  const names = (Object.keys(JOINTS) as Name[]).filter((name) => hasVde || name !== "vde_switch");
  const targets = (atLeast: number) => [
    { of: "mysched", to: "vde_switch", atLeast },
    { of: "mysched", to: "kernel bridge" },
  ];
  await bench.compare({
    title: "TAP to TAP, one TCP connection",
    unit: "Gbit/s",
    contenders: each(names, async (name) => await measure(bench, name, "bytes") * 8 / 1e9),
    targets: targets(5),
  });
  await bench.compare({
    title: "TAP to TAP, UDP in frames of 64 bytes",
    unit: "kpps",
    contenders: each(names, async (name) => await measure(bench, name, "frames") / 1e3),
    targets: targets(1.5),
  });
}
