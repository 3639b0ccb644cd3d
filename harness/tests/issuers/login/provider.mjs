// A company's OpenID provider: npm's oidc-provider, with its own pages and its own rule of
// rotating a public client's refresh tokens. Usage: node provider.mjs NODE_MODULES
//
// It writes its URL to `issuer` and a line for each event to `events`. These files change it:
//   removed           the one account that no longer exists
//   delay             milliseconds by which each refresh is answered late
//   down              a path that answers 503
//   device-pkce       a device code needs PKCE, as at a Keycloak client that enforces it
//   id-token          `never` or `if-asked`: when a refresh gives an ID token
//   no-refresh-scope  a refresh that has a `scope` is refused
//   no-prompt         a login that has a `prompt` is refused, and a refresh token needs none
//   secret-method     the one way in which a client may send its secret
import { createHash, generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { setTimeout } from 'node:timers/promises';

const { default: Provider, errors } = await import(createRequire(`${process.argv[2]}/`).resolve('oidc-provider'));
const setting = (name) => (fs.existsSync(name) ? fs.readFileSync(name, 'utf8') : undefined);
const note = (event) => fs.appendFileSync('events', `${event}\n`);

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const issuer = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const nativeClient = (own) => ({
  application_type: 'native',
  token_endpoint_auth_method: 'none',
  redirect_uris: ['http://127.0.0.1/', 'http://localhost/callback'],
  grant_types: ['authorization_code', 'refresh_token', 'urn:ietf:params:oauth:grant-type:device_code'],
  ...own,
});

const provider = new Provider(issuer, {
  clients: [
    { client_id: 'bazel-cache' },
    { client_id: 'with-secret', client_secret: 'not: so+secret', token_endpoint_auth_method: 'client_secret_post' },
    { client_id: 'no-groups', scope: 'openid email offline_access' },
  ].map(nativeClient),
  scopes: ['openid', 'offline_access', 'email', 'groups'],
  issueRefreshToken: (_, __, code) => code.scopes.has('offline_access') || fs.existsSync('no-prompt'),
  // It runs before the token is spent, which is when a provider checks a request's form.
  rotateRefreshToken: (ctx) => {
    if (ctx.oidc.params.scope && fs.existsSync('no-refresh-scope')) throw new errors.InvalidRequest('unexpected scope');
    return true;
  },
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  cookies: { keys: [randomUUID()] },
  features: { deviceFlow: { enabled: true }, revocation: { enabled: true } },
  claims: { openid: ['sub'], email: ['email'], groups: ['groups'] },
  conformIdTokenClaims: false,
  findAccount: (_, sub) => (sub === setting('removed') ? undefined : {
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.com`, groups: [sub.startsWith('dev-') ? 'engineering' : 'sales'] }),
  }),
});
provider.on('grant.success', (ctx) => note(ctx.oidc.params.grant_type.split(':').pop()));
provider.on('grant.error', (_, error) => note(error.error));
provider.on('grant.revoked', () => note('revoked'));

provider.use(async (ctx, next) => {
  if (ctx.path === setting('down')) {
    ctx.status = 503;
    return;
  }
  // A second issuer, which gives out this one's endpoints as its own.
  const isCopy = ctx.path.startsWith('/copy/');
  if (isCopy) ctx.path = ctx.path.slice('/copy'.length);
  await next();
  if (isCopy) {
    ctx.body = JSON.parse(JSON.stringify(ctx.body).replaceAll('/copy/', '/'));
    ctx.body.issuer = `${issuer}/copy`;
  }
  if (ctx.oidc?.params?.grant_type === 'refresh_token') await setTimeout(Number(setting('delay') ?? 0));
});

// The differences that oidc-provider has no setting for.
const challenges = new Map();
provider.use(async (ctx, next) => {
  const refuse = (error, description) => {
    ctx.status = 400;
    ctx.body = { error, error_description: description };
  };
  // The provider refuses a value that it doesn't know, in its own words.
  if (ctx.query.prompt && fs.existsSync('no-prompt')) ctx.query = { ...ctx.query, prompt: 'unknown' };
  await next();
  if (ctx.status !== 200) return;
  const { route, body: form = {} } = ctx.oidc ?? {};

  const method = setting('secret-method');
  if (method && route === 'discovery') ctx.body.token_endpoint_auth_methods_supported = [method];
  const usedMethod = (form.client_secret && 'client_secret_post') || (ctx.get('authorization') && 'client_secret_basic');
  if (method && usedMethod && usedMethod !== method) return refuse('invalid_client', `use ${method}`);

  if (route === 'device_authorization') {
    ctx.body.interval = 1;
    challenges.set(ctx.body.device_code, form.code_challenge);
    if (fs.existsSync('device-pkce') && form.code_challenge_method !== 'S256') refuse('invalid_request', 'PKCE is required');
  } else if (form.device_code && fs.existsSync('device-pkce')) {
    const hash = createHash('sha256').update(form.code_verifier ?? '').digest('base64url');
    if (hash === challenges.get(form.device_code)) note('pkce_verified');
    else refuse('invalid_grant', 'PKCE verification failed');
  } else if (form.grant_type === 'refresh_token') {
    const asked = form.scope?.split(' ').includes('openid');
    if (setting('id-token') === 'never' || (setting('id-token') === 'if-asked' && !asked)) delete ctx.body.id_token;
  }
});

server.on('request', provider.callback());
fs.writeFileSync('events', '');
fs.writeFileSync('issuer.new', issuer);
fs.renameSync('issuer.new', 'issuer');
