// A company's OpenID provider: npm's oidc-provider, with its own pages and its own rule of
// rotating a public client's refresh tokens. Usage: node provider.mjs NODE_MODULES
//
// It writes its URL to `issuer` and a line for each event to `events`. These files change it:
//   removed   the one account that no longer exists
//   delay     milliseconds by which each refresh is answered late
//   down      a path that answers 503
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { setTimeout } from 'node:timers/promises';

const { default: Provider } = await import(createRequire(`${process.argv[2]}/`).resolve('oidc-provider'));
const setting = (name) => (fs.existsSync(name) ? fs.readFileSync(name, 'utf8') : undefined);
const note = (event) => fs.appendFileSync('events', `${event}\n`);

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const issuer = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const provider = new Provider(issuer, {
  clients: [{
    client_id: 'bazel-cache',
    application_type: 'native',
    token_endpoint_auth_method: 'none',
    redirect_uris: ['http://127.0.0.1/', 'http://localhost/callback'],
    grant_types: ['authorization_code', 'refresh_token', 'urn:ietf:params:oauth:grant-type:device_code'],
  }],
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

server.on('request', provider.callback());
fs.writeFileSync('events', '');
fs.writeFileSync('issuer.new', issuer);
fs.renameSync('issuer.new', 'issuer');
