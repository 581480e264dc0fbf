#' @keywords internal
#' @references Delattre, M. and Kuhn, E. (2023). Computing an empirical Fisher information matrix
#'   estimate in latent variable models through stochastic approximation. *Computo*.
#'   \doi{10.57750/r5gx-jk62}
#' @seealso [mixed_model()] and [fit_mixed()]; [mixture_model()] and [fit_mixture()]; [fim()] and
#'   [std_errors()]; [latentfim-diagnosis] for the warnings and the limits.
#' @useDynLib latentfim, .registration = TRUE
#' @importFrom stats coef logLik nobs predict simulate vcov
"_PACKAGE"

# Saved models and fits carry this number. Format 2 only adds elements, which a release that reads
# format 1 would pass over in silence, so objects of format 1 need no migration.
format_version <- 2L

# Far above real use; they keep a mistake from exhausting the stack or the memory.
limits <- list(
  terms = 5000,
  depth = 200,
  structural = 100,
  states = 100,
  random_effects = 20,
  parameters = 250,
  components = 50,
  mixture_columns = 100,
  mixture_parameters = 1000,
  iterations = 1e6,
  chains = 1000,
  threads = 256,
  doses = 1e7,
  cells = 2.5e8
)

cache <- new.env(parent = emptyenv())

#' Stop unless this version can read a saved model or fit
#' @param object List made by this package.
#' @noRd
check_format <- function(object) {
  if (!isTRUE(object$format_version %in% seq_len(format_version))) {
    abort(
      "format",
      "This object was not made by this or an earlier version of latentfim. ",
      "Update the package to use it."
    )
  }
}

#' A default for NULL
#' @param x,y Any objects.
#' @noRd
`%||%` <- function(x, y) if (is.null(x)) y else x
