// ProcessPrng for Wine 8, on top of the older RtlGenRandom. See scripts/check-windows.
#include <windows.h>
#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) {
  return size <= MAXDWORD && RtlGenRandom(data, (ULONG)size);
}
