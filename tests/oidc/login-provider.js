// An OpenID provider at which people log in, on a free port of 127.0.0.2, so that it is another site than the gateway.
// It prints its issuer URL once it listens, and exits when standard input closes.
//
//   node login-provider.js TOOLS-DIRECTORY GATEWAY-ORIGIN
//
// Clients   gateway (secret: gateway-secret) and public (no secret).
// Users     Any name, and no password. "groups-N" is in N groups; "overage" has Entra's pointer in place of groups.
// Tokens    PKCE is required. Each refresh rotates, and a second use of a refresh token ends its whole grant.
// Control   GET /control gives the settings and counts. POST /control?NAME=NUMBER changes access_ttl, or makes the
//           token endpoint answer late (delay_ms, after doing the work) or fail (status, 0 for off). With groups=0 users
//           have no groups, and with bare=1 ID tokens say nothing of the user. The client "public" gets no auth_time.

import { generateKeyPairSync, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";

// The library's notices would mix with the issuer line.
console.info = console.warn = () => {};
const [tools, gateway] = process.argv.slice(2);
const library = createRequire(join(tools, "package.json")).resolve("oidc-provider");
const { default: Provider } = await import(pathToFileURL(library));
process.stdin.on("end", () => process.exit()).resume();

const DAY = 86400;
const backchannel = `${gateway}/.tollgate/backchannel-logout`;
const settings = { access_ttl: 300, delay_ms: 0, status: 0, groups: 1, bare: 0 };
const counts = {};
const count = (name) => (counts[name] = (counts[name] ?? 0) + 1);
const lifetime = () => settings.access_ttl;

const server = createServer();
await once(server.listen(0, "127.0.0.2"), "listening");
const issuer = `http://127.0.0.2:${server.address().port}`;

const client = {
  redirect_uris: [`${gateway}/.tollgate/callback`],
  post_logout_redirect_uris: [`${gateway}/`],
  grant_types: ["authorization_code", "refresh_token"],
};

const provider = new Provider(issuer, {
  clients: [
    {
      ...client,
      client_id: "gateway",
      client_secret: "gateway-secret",
      require_auth_time: true,
      backchannel_logout_uri: backchannel,
      backchannel_logout_session_required: true,
    },
    { ...client, client_id: "public", token_endpoint_auth_method: "none" },
  ],
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomBytes(32).toString("hex")] },
  scopes: ["openid", "offline_access"],
  claims: { openid: ["sub"], email: ["email", "email_verified"], profile: ["name", "groups"] },
  // Claims go in the ID token too, as they do at most providers.
  conformIdTokenClaims: false,
  findAccount: (_context, name) => ({ accountId: name, claims: (use) => claimsOf(name, use) }),
  pkce: { required: () => true },
  issueRefreshToken: (_context, client) => client.grantTypeAllowed("refresh_token"),
  rotateRefreshToken: true,
  ttl: {
    AccessToken: lifetime, IdToken: lifetime,
    RefreshToken: DAY, Session: DAY, Grant: DAY, Interaction: 600,
  },
  // By default the library calls no private address. This one calls the back-channel URL, and nothing else at all.
  fetch: async (url, request) => {
    if (String(url) !== backchannel) throw new Error(`this provider does not fetch ${url}`);
    return fetch(url, { ...request, dispatcher: undefined });
  },
  // The library's own pages load a font from the internet.
  renderError: (context, out) => show(context, `<pre>${escape(JSON.stringify(out))}</pre>`),
  features: {
    devInteractions: { enabled: false },
    backchannelLogout: { enabled: true },
    rpInitiatedLogout: {
      enabled: true,
      logoutSource: (context, form) =>
        show(context, form.replace("</form>", '<button name="logout" value="yes">Log out</button></form>')),
      postLogoutSuccessSource: (context) => show(context, "<p>Logged out.</p>"),
    },
  },
});

provider.on("grant.success", (context) => count(context.oidc.params.grant_type));
provider.on("grant.error", (context) => count(`${context.oidc.params?.grant_type} refused`));
provider.on("backchannel.success", () => count("backchannel"));
provider.on("backchannel.error", (_context, error) => (count("backchannel refused"), console.error(error.message)));
provider.on("server_error", (_context, error) => console.error(error));

provider.use(async (context, next) => {
  if (context.path === "/control") {
    for (const name in settings) {
      if (context.method === "POST" && name in context.query) settings[name] = Number(context.query[name]);
    }
    context.body = { ...settings, counts };
  } else if (context.path.startsWith("/interaction/")) {
    await interact(context).catch((error) => context.throw(400, error.error_description ?? error.message));
  } else if (context.path === "/token") {
    count(context.path);
    if (settings.status) context.status = settings.status;
    else await next();
    await sleep(settings.delay_ms);
  } else {
    await next();
  }
});

server.on("request", provider.callback());
console.log(issuer);

// The login page and the consent page, and the answers to both.
async function interact(context) {
  const { prompt, params, session, grantId } = await provider.interactionDetails(context.req, context.res);
  if (context.method === "GET") {
    const field = prompt.name === "login" ? '<input name="login" autofocus>' : "";
    const buttons = '<button name="answer" value="yes">Go on</button><button name="answer" value="no">Cancel</button>';
    return show(context, `<form method="post" id="${prompt.name}">${field}${buttons}</form>`);
  }
  const form = new URLSearchParams(await text(context.req));
  let result;
  if (form.get("answer") === "no") {
    result = { error: "access_denied", error_description: "the user said no" };
  } else if (prompt.name === "login") {
    result = { login: { accountId: form.get("login") } };
  } else {
    const grant = (grantId && (await provider.Grant.find(grantId)))
      || new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
    const { missingOIDCScope, missingOIDCClaims } = prompt.details;
    if (missingOIDCScope) grant.addOIDCScope(missingOIDCScope.join(" "));
    if (missingOIDCClaims) grant.addOIDCClaims(missingOIDCClaims);
    result = { consent: { grantId: await grant.save() } };
  }
  context.status = 303;
  context.redirect(await provider.interactionResult(context.req, context.res, result));
}

function claimsOf(name, use) {
  if (settings.bare && use === "id_token") return { sub: name };
  const claims = { sub: name, name, email: `${name}@example.com`, email_verified: true };
  if (!settings.groups) return claims;
  if (name === "overage") {
    return { ...claims, _claim_names: { groups: "src1" }, _claim_sources: { src1: { endpoint: `${issuer}/groups` } } };
  }
  const length = Number(/^groups-(\d+)$/.exec(name)?.[1] ?? 1);
  // As long as Entra's group ids.
  const groups = Array.from({ length }, (_, index) => `00000000-0000-4000-8000-${String(index).padStart(12, "0")}`);
  return { ...claims, groups };
}

function show(context, html) {
  context.type = "html";
  context.body = `<!doctype html><title>Test provider</title>${html}`;
}

function escape(words) {
  return words.replace(/[<>&]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}
