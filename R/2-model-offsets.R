# Offsets in covariate formulas, which become a column of the model matrix whose effect is fixed at
# 1. In the model's formula, `offset(x)` is just `x`.

#' A formula with `offset()` for `stats::offset()`, which `terms()` would take for a covariate
#' @param expr Language object.
#' @noRd
with_plain_offsets <- function(expr) {
  if (callee(expr) == "offset") {
    expr[[1]] <- quote(offset)
  } else if (callee(expr) %in% c("~", "+", "-", "(")) {
    for (index in seq_along(expr)[-1]) {
      expr[[index]] <- with_plain_offsets(expr[[index]])
    }
  }
  expr
}

# The name of the model-matrix column that holds the sum of a covariate formula's offsets.
offset_column <- "(offset)"

#' The fixed values, with an effect of 1 for each covariate formula's offset
#' @param fixed Named numbers.
#' @param covariates Named list of formulas.
#' @noRd
with_offsets <- function(fixed, covariates) {
  if (!length(fixed) && !length(covariates)) {
    return(fixed)
  }
  has_offset <- function(formula) {
    "offset" %in%
      all.names(formula) &&
      !is.null(attr(tryCatch(stats::terms(formula), error = function(error) NULL), "offset"))
  }
  suffix <- paste0(".", offset_column)
  # `update()` passes on the fixed offsets of the covariate formulas that it replaces.
  is_stale <- endsWith(as.character(names(fixed)), suffix) & fixed == 1
  terms <- paste0(names(Filter(has_offset, covariates)), suffix, recycle0 = TRUE)
  fixed <- fixed[!is_stale]
  fixed[setdiff(terms, names(fixed))] <- 1
  fixed
}
