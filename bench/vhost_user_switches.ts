/** The switches that vhost-user is measured on. Each serves the given sockets from one CPU. */

import { existsSync } from "node:fs";
import { join } from "node:path";
import { Namespace, namespacesAnd } from "../tests/support/namespace.ts";
import { type SwitchProcess, temporaryFolder } from "../tests/support/process.ts";
import { findCommand, unmet } from "../tests/support/requirements.ts";
import { Testpmd } from "../tests/support/testpmd.ts";
import { SWITCH_CPU, switchOnOneCpu } from "./measure.ts";
import type { Bench } from "./report.ts";

/** A switch's folder and sockets. What it starts goes on the stack, which ends with the site. */
export interface Site extends AsyncDisposable {
  readonly folder: string;
  readonly sockets: readonly string[];
  /** For each of mysched's ports, each key after a comma. */
  readonly keys: string;
  readonly stack: AsyncDisposableStack;
  /** The processes that move its frames. */
  readonly pids: number[];
}

export function newSite(ports: number, keys = ""): Site {
  const stack = new AsyncDisposableStack();
  const folder = stack.use(temporaryFolder()).path;
  const sockets = Array.from({ length: ports }, (_, port) => join(folder, `vm${port}`));
  const dispose = (): Promise<void> => stack.disposeAsync();
  return { folder, sockets, keys, stack, pids: [], [Symbol.asyncDispose]: dispose };
}

async function startMysched({ sockets, keys, stack, pids }: Site): Promise<SwitchProcess> {
  const specs = sockets.map((path) => `vhost-user:${path}${keys}`);
  const running = stack.use(await switchOnOneCpu(specs));
  pids.push(running.pid);
  return running;
}

/** Copies from each port to the other: no addresses, no queues, no scheduler. */
async function startWire({ sockets, stack, pids }: Site): Promise<void> {
  const devices = sockets.map((path, port) => `net_vhost${port},iface=${path}`);
  const wire = stack.use(await Testpmd.start({ devices, cpu: SWITCH_CPU }));
  pids.push(wire.pid);
  await wire.run("start");
}

const VSWITCHD = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk";
const HUGEPAGES = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages";
const OVS_MEGABYTES = 1024;

/** Open vSwitch, unless the run has to skip it. */
export function availablePeers(bench: Bench): SwitchName[] {
  const isInstalled = existsSync(VSWITCHD) && findCommand("ovsdb-server");
  const missing = isInstalled ? [] : ["openvswitch-switch-dpdk"];
  const needs = [...unmet(namespacesAnd("setpriv")), ...unmet({ files: [HUGEPAGES], missing })];
  if (needs.length === 0) return ["OVS-DPDK"];
  bench.skip("OVS-DPDK", needs.join(", "));
  return [];
}

/** Adds to the machine's hugepages until disposed of, or until the process is interrupted. */
function borrowHugepages(megabytes: number): Disposable {
  const before = Number(Deno.readTextFileSync(HUGEPAGES));
  const restore = (): void => Deno.writeTextFileSync(HUGEPAGES, `${before}`);
  const leave = (): void => (restore(), Deno.exit(130));
  const signals = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
  for (const signal of signals) Deno.addSignalListener(signal, leave);
  Deno.writeTextFileSync(HUGEPAGES, `${before + megabytes / 2}`);
  return {
    [Symbol.dispose]() {
      restore();
      for (const signal of signals) Deno.removeSignalListener(signal, leave);
    },
  };
}

/** A learning bridge on Open vSwitch's DPDK datapath, which names its sockets after its ports. */
async function startOvs({ folder, sockets, stack, pids }: Site): Promise<void> {
  stack.use(borrowHugepages(OVS_MEGABYTES));
  const namespace = stack.use(await Namespace.create());
  const folders = ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR", "RUNTIME_DIRECTORY"];
  const inFolder = ["env", ...folders.map((name) => `${name}=${folder}`)];
  const daemon = (...command: string[]): number => {
    const words = ["setpriv", "--pdeathsig=KILL", ...inFolder, ...command, "--log-file"];
    return namespace.spawn(words, { stdout: "null", stderr: "null" }).pid;
  };
  const database = `unix:${join(folder, "db.sock")}`;
  const configure = (command: string): Promise<string> =>
    namespace.run([
      "ovs-vsctl",
      `--db=${database}`,
      "--retry",
      "--timeout=30",
      ...command.split(/ (?!--no-|--in-)/),
    ]);

  await namespace.run([...inFolder, "ovsdb-tool", "create"]);
  daemon(findCommand("ovsdb-server")!, `--remote=p${database}`);
  await configure(
    "--no-wait init -- set Open_vSwitch . other_config:dpdk-init=true " +
      `other_config:dpdk-socket-mem=${OVS_MEGABYTES} ` +
      `other_config:pmd-cpu-mask=${(1n << BigInt(SWITCH_CPU)).toString(16)} ` +
      "other_config:dpdk-extra=--no-pci --in-memory --no-telemetry",
  );
  pids.push(daemon(VSWITCHD, database));
  await configure("add-br br0 -- set bridge br0 datapath_type=netdev");
  for (const path of sockets) {
    const name = path.slice(folder.length + 1);
    await configure(`add-port br0 ${name} -- set Interface ${name} type=dpdkvhostuser`);
    if (!existsSync(path)) {
      const log = Deno.readTextFileSync(join(folder, "ovs-vswitchd.log"));
      throw new Error(`Open vSwitch did not open ${path}:\n${log}`);
    }
  }
}

export const SWITCHES = { mysched: startMysched, wire: startWire, "OVS-DPDK": startOvs };
export type SwitchName = keyof typeof SWITCHES;
