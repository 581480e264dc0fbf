// R looks for this symbol; the routines are registered on the Rust side.

void R_init_latentfim_extendr(void *dll);
void register_extendr_panic_hook(void);

void R_init_latentfim(void *dll) {
    register_extendr_panic_hook();
    R_init_latentfim_extendr(dll);
}
