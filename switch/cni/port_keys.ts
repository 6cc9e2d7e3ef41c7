/** The keys of a container's port, from its network, its arguments and its runtime. */

import { quote, suggest } from "../common/errors.ts";
import { CniError, Code, isObject, type JsonObject } from "./protocol.ts";
import type { Attachment } from "./request.ts";

type Pair = [key: string, value: string];

/** The fields of a network that are not keys of its ports. The switch checks all the others. */
const OTHER_FIELDS = [
  "args",
  "capabilities",
  "cniVersion",
  "cniVersions",
  "control",
  "dns",
  "ipam",
  "ipMasq",
  "isGateway",
  "name",
  "prevResult",
  "runtimeConfig",
  "type",
];

/**
 * The keys that a container may be given, besides `flow.KEY`. `algorithm` is not among them: it
 * loads code, and whoever starts a pod need not be trusted with the host.
 */
const ARGUMENT_KEYS = [
  "weight",
  "priority",
  "tenant",
  "floor",
  "limit",
  "packet-limit",
  "rate",
  "qdisc",
  "vlan",
  "trunk",
  "isolated",
  "mac",
];

const ANNOTATIONS = "io.kubernetes.cri.pod-annotations";
const ANNOTATION_PREFIX = "mysched/";

/** `args` holds the pairs of `CNI_ARGS`. Each source overrides those before it. */
export function portKeys(config: JsonObject, args: JsonObject): Record<string, string> {
  refuseUnsupported(config);
  const runtime: JsonObject = Object(config.runtimeConfig);
  const ofNetwork = Object.entries(config)
    .filter(([field]) => !OTHER_FIELDS.includes(field) && !field.includes("/"));
  return Object.fromEntries([
    ...pairsOf(Object.fromEntries(ofNetwork)),
    ...ownArguments(args),
    ...ownArguments(Object(Object(config.args).cni)),
    ...annotated(Object(runtime[ANNOTATIONS])),
    ...bandwidth(Object(runtime.bandwidth)),
    ...runtime.mac ? pairsOf({ mac: runtime.mac }) : [],
  ]);
}

/** These belong to the bridge plugin, from whose configuration a network is often copied. */
function refuseUnsupported(config: JsonObject): void {
  const field = ["ipMasq", "isGateway"].find((field) => config[field]);
  if (field === undefined) return;
  throw new CniError(
    Code.UnsupportedField,
    `"${field}": ${JSON.stringify(config[field])} is not supported, as the switch does not ` +
      "route: give the host a tap: port with the gateway's address",
  );
}

/** Turns JSON into keys as a SPEC has them: `{"flow": {"a": 1}}` is `flow.a=1`. */
function pairsOf(object: JsonObject, prefix = ""): Pair[] {
  return Object.entries(object).flatMap(([key, value]): Pair[] => {
    if (isObject(value)) return pairsOf(value, `${prefix}${key}.`);
    return value === null ? [] : [[prefix + key, String(value)]];
  });
}

function argumentKey(written: string): string | undefined {
  const key = written.toLowerCase().replace("_", "-");
  return ARGUMENT_KEYS.includes(key) ? key : written.startsWith("flow.") ? written : undefined;
}

function lettersOf(word: string): string {
  return [...word.toLowerCase()].sort().join("");
}

/** All plugins get the same arguments, so those of others are ignored, but not a likely typo. */
function ownArguments(args: JsonObject): Pair[] {
  return pairsOf(args).flatMap(([written, value]): Pair[] => {
    const key = argumentKey(written);
    if (key !== undefined) return [[key, value]];
    // A short key is close to too many words, so only its own letters in another order count.
    const isCandidate = (key: string): boolean =>
      key.length > 4 || lettersOf(key) === lettersOf(written);
    const hint = suggest(written, ARGUMENT_KEYS.filter(isCandidate));
    if (!hint.startsWith("did you mean")) return [];
    throw new CniError(
      Code.InvalidConfiguration,
      `There is no argument ${quote(written)}: ${hint}`,
    );
  });
}

function annotated(annotations: JsonObject): Pair[] {
  const own = pairsOf(annotations).filter(([name]) => name.startsWith(ANNOTATION_PREFIX));
  return own.map(([name, value]) => {
    const written = name.slice(ANNOTATION_PREFIX.length);
    const key = argumentKey(written);
    if (key !== undefined) return [key, value];
    throw new CniError(
      Code.InvalidConfiguration,
      `There is no annotation ${quote(name)}: ${suggest(written, ARGUMENT_KEYS)}`,
    );
  });
}

/** Ingress is towards the container. Bursts are ignored, as runtimes fill in huge ones. */
function bandwidth(capability: JsonObject): Pair[] {
  return pairsOf(capability).flatMap(([field, bits]): Pair[] => {
    // containerd starts these with a capital.
    const key = /^ingressRate$/i.test(field) ? "rate" : /^egressRate$/i.test(field) && "limit";
    return key && bits !== "0" ? [[key, `${bits}bit`]] : [];
  });
}

/** The name that people know the container by, with the interface's unless that is eth0. */
export function portName({ containerId, name }: Attachment, args: JsonObject): string {
  // Podman gives the container's name as both.
  const parts = new Set([args.K8S_POD_NAMESPACE, args.K8S_POD_NAME].filter(Boolean));
  const shortId = containerId.replace(/^([\da-f]{12})[\da-f]+$/, "$1");
  const container = args.K8S_POD_NAME ? [...parts].join("/") : shortId;
  const suffix = name === "eth0" ? "" : `:${name}`;
  return (container.slice(0, 48 - suffix.length) + suffix).replace(/^[-.]|[^\w.:/-]/g, "_");
}
