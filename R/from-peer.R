# Fits of nlme and lme4 as ours. Each is first described by a `peer`, a list of:
# * `y`, `group`, and `columns`, a named list of whatever else the right side reads;
# * `right`, the formula's right side, and `home`, where its functions are found;
# * `estimates` of the fixed effects, `blocks` of random effects and their `covariance`;
# * `sigma2` if there is one, and values that are `fixed`;
# * what `adopt_fit()` checks the result against, and the `origin`.

#' A linear predictor from its model matrices
#' @param fixed,random Matrices, whose columns are named by their coefficients.
#' @return List: the expression `sum`, and the `columns` that it reads.
#' @noRd
linear_predictor <- function(fixed, random) {
  shared <- intersect(colnames(fixed), colnames(random))
  if (!isTRUE(all.equal(fixed[, shared], random[, shared], check.attributes = FALSE))) {
    refuse_structure("a factor that is coded differently in the fixed and the random effects")
  }
  design <- cbind(fixed, random[, setdiff(colnames(random), shared), drop = FALSE])
  labels <- paste("column", colnames(design))
  products <- Map(
    function(coefficient, label) call("*", as.name(coefficient), as.name(label)),
    colnames(design),
    labels
  )
  list(
    sum = Reduce(function(a, b) call("+", a, b), products),
    columns = stats::setNames(matrix_columns(design), labels)
  )
}

#' A peer's fit as ours
#' @param peer List, as above.
#' @noRd
adopt_peer <- function(peer) {
  # A random effect with no fixed counterpart has the population value zero.
  centred <- setdiff(unlist(peer$blocks), names(peer$estimates))
  zeros <- stats::setNames(numeric(length(centred)), centred)
  start <- c(peer$estimates, zeros)
  settings <- list(start = start, random = peer$blocks, fixed = c(zeros, peer$fixed))
  formula <- stats::as.formula(
    call("~", quote(.response), peer$right),
    env = peer$home %||% baseenv()
  )
  model <- tryCatch(
    do.call(mixed_model, c(list(formula), settings)),
    latentfim_error_unknown_function = function(error) {
      naming <- list(predictors = names(peer$columns), response = ".response")
      do.call(mixed_model, c(list(as_model_function(formula)), settings, naming))
    }
  )
  data <- list2DF(c(list(.response = peer$y, .group = peer$group), peer$columns))
  theta <- c(peer$estimates, covariance_terms(peer$blocks, peer$covariance), sigma2 = peer$sigma2)
  adopt_fit(mixed_fit_at(model, data, ".group", theta), peer)
}

#' A formula's right side as a function of `psi`, `id` and `xidep`
#' @param formula Formula.
#' @noRd
as_model_function <- function(formula) {
  force(formula)
  function(psi, id, xidep) {
    parameters <- lapply(stats::setNames(nm = colnames(psi)), function(name) psi[id, name])
    eval(formula[[3]], c(parameters, xidep), environment(formula))
  }
}
