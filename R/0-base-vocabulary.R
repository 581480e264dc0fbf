# The functions, distributions and limits that the Rust core supports, fetched once and cached.

#' What the Rust core offers: functions, families and limits
#' @noRd
vocabulary <- function() {
  if (is.null(cache$vocabulary)) {
    cache$vocabulary <- .Call(wrap__vocabulary)
    check_instruction_set(cache$vocabulary$instruction_set)
  }
  cache$vocabulary
}

#' Warn unless the core runs on the instructions that `LATENTFIM_SIMD` asks for
#' @param used String: the core's name for its instruction set.
#' @noRd
check_instruction_set <- function(used) {
  asked <- Sys.getenv("LATENTFIM_SIMD")
  if (nzchar(asked) && !identical(unname(c(avx2 = "AVX2", portable = "scalar")[asked]), used)) {
    warn(
      "instruction_set",
      "LATENTFIM_SIMD is {quoted(asked)}, but latentfim runs on {used} instructions. ",
      "It takes \"portable\", or \"avx2\" where the processor has that."
    )
  }
}

cache <- new.env(parent = emptyenv())
