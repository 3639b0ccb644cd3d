// A person at headless Chromium, who logs in at the provider's pages and prints the last one.
// Usage: node person.mjs NODE_MODULES CHROMIUM NAME URL
import { createRequire } from 'node:module';

const [modules, executablePath, name, url] = process.argv.slice(2);
const { chromium } = createRequire(`${modules}/`)('playwright-core');
const browser = await chromium.launch({
  executablePath,
  // The provider's pages ask for a web font. No name may resolve.
  args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server', '--disable-gpu', '--disable-quic'],
});
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(120_000);
  await page.goto(url);
  if (url.includes('user_code=')) {
    console.log(await page.locator('code').innerText());
    await page.getByRole('button', { name: name === 'nobody' ? 'Abort' : 'Continue' }).click();
  }
  if (name !== 'nobody') {
    await page.locator('[name=login]').fill(name);
    await page.locator('[name=password]').fill('any');
    await page.getByRole('button', { name: 'Sign-in' }).click();
    await page.getByRole('button', { name: 'Continue' }).click();
    await page.getByRole('heading', { name: /Success|logged in|didn't finish/ }).waitFor();
    console.log((await page.locator('body').innerText()).replace(/\s+/g, ' '));
  }
} finally {
  await browser.close();
}
