import assert from "node:assert/strict";
import { portKeys, portName } from "../../switch/cni/port_keys.ts";
import { Attachment } from "../../switch/cni/request.ts";

Deno.test("a network's fields become keys, and the specification's own do not", () => {
  const config = {
    "cniVersion": "1.0.0",
    "name": "lab",
    "type": "mysched",
    "ipam": { type: "static" },
    "ipMasq": false,
    "cni.dev/valid-attachments": [],
    "weight": 2,
    "isolated": true,
    "trunk": [10, "20-29"],
    "option": { quantum: 3000 },
    "rate": null,
  };
  const keys = { "weight": "2", "isolated": "true", "trunk": "10,20-29", "option.quantum": "3000" };
  assert.deepEqual(portKeys(config, {}), keys);
});

Deno.test("arguments override the network, and the runtime's capabilities override both", () => {
  const config = {
    weight: 1,
    vlan: 1,
    tenant: "a",
    floor: "1mbit",
    rate: "1mbit",
    args: { cni: { tenant: "c", floor: "3mbit", ips: ["10.0.0.9"] } },
    runtimeConfig: {
      "io.kubernetes.cri.pod-annotations": { "mysched/floor": "4mbit", "other/weight": "9" },
      "bandwidth": { ingressRate: 5e6, ingressBurst: 2 ** 32, EgressRate: 6e6, EgressBurst: 1 },
      "mac": "02:00:00:00:00:01",
    },
  };
  const args = { VLAN: "2", tenant: "b", PACKET_LIMIT: "5kpps", rate: "2mbit", IP: "10.0.0.9" };
  assert.deepEqual(portKeys(config, args), {
    "weight": "1",
    "vlan": "2",
    "tenant": "c",
    "floor": "4mbit",
    "packet-limit": "5kpps",
    "rate": "5000000bit",
    "limit": "6000000bit",
    "mac": "02:00:00:00:00:01",
  });
  const unset = { runtimeConfig: { bandwidth: { ingressRate: 0, egressRate: 0 } }, rate: "1mbit" };
  assert.deepEqual(portKeys(unset, {}), { rate: "1mbit" });
});

Deno.test("a container cannot name a plugin to load, and a mistyped argument is refused", () => {
  const args = { algorithm: "/tmp/mine.ts", IgnoreUnknown: "1", K8S_POD_UID: "1", role: "web" };
  assert.deepEqual(portKeys({ args: { cni: args } }, args), {});
  assert.throws(() => portKeys({}, { wieght: "3" }), /did you mean 'weight'/);
  assert.throws(() => portKeys({}, { VLNA: "3" }), /did you mean 'vlan'/);
  const runtimeConfig = { "io.kubernetes.cri.pod-annotations": { "mysched/algorithm": "drr" } };
  assert.throws(() => portKeys({ runtimeConfig }, {}), /no annotation 'mysched\/algorithm'/);
});

Deno.test("a port is named after its container", () => {
  const name = (ifname, args) => portName(new Attachment("lab", "0123456789abcdef", ifname), args);
  assert.equal(name("eth0", {}), "0123456789ab");
  assert.equal(portName(new Attachment("lab", "default-database", "eth0"), {}), "default-database");
  assert.equal(name("eth0", { K8S_POD_NAMESPACE: "web", K8S_POD_NAME: "web" }), "web");
  assert.equal(name("net1", { K8S_POD_NAMESPACE: "shop", K8S_POD_NAME: "db-0" }), "shop/db-0:net1");
  assert.equal(name("net1", { K8S_POD_NAME: "x".repeat(253) }), `${"x".repeat(43)}:net1`);
  assert.equal(name("eth0", { K8S_POD_NAME: "-a b,c" }), "_a_b_c");
});
