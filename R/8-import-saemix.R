# Converting saemix's fits.

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.SaemixObject <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  results <- x@results
  if (!length(results@fixed.effects)) {
    abort("argument", "This saemix object has not been fitted.")
  }
  data <- x@data
  # For exponential error a fit holds the logarithm of the response.
  if (any(is_log_error(x@model@error.model))) {
    data@data[[data@name.response]] <- data@yorig
  }
  converted <- from_saemix(x@model, data, results@omega)
  model <- converted$model
  covariance <- results@omega
  dimnames(covariance) <- list(names(model$start), names(model$start))
  suffix <- if (length(model$error) > 1) paste0(".", names(model$error)) else ""
  terms <- outer(names(error_models$combined$powers), suffix, paste0)
  residual <- stats::setNames(results@respar[seq_along(terms)]^2, terms)
  theta <- c(
    stats::setNames(results@fixed.effects[results@indx.fix], names(model$start)),
    stats::setNames(results@fixed.effects[results@indx.cov], names(converted$start)),
    covariance_terms(subject_blocks(model), covariance),
    residual
  )
  known <- c(mixed_parameters(model, list())$term, names(converted$start))
  if (any(residual[!names(residual) %in% known] != 0, na.rm = TRUE)) {
    refuse_structure("a residual error that has more terms than saemix's `error.model` says")
  }
  theta <- theta[setdiff(known, names(model$fixed))]
  finish_conversion(
    mixed_fit_at(model, converted$data, converted$group, theta),
    saemix_source(x, model)
  )
}

#' The figures of a saemix fit that its conversion must reproduce
#' @param x A `SaemixObject`.
#' @param model The `latentfim_mixed_model` made from it.
#' @return List: see `finish_conversion()`.
#' @noRd
saemix_source <- function(x, model) {
  results <- x@results
  is_used <- x@data@data[[x@data@name.mdv]] == 0
  table <- x@data@data[is_used, , drop = FALSE]
  subject <- match(table[[x@data@name.group]], unique(table[[x@data@name.group]]))
  effects <- `colnames<-`(results@cond.mean.phi - results@mean.phi, names(model$start))
  effects[, !colnames(effects) %in% unlist(subject_blocks(model))] <- 0
  psi <- effects + results@mean.phi
  for (name in colnames(psi)) {
    psi[, name] <- scale_functions(model$transform[[name]])$from(psi[, name])
  }
  # saemix's estimate counts rows that its fit left out, and underflows for long series.
  sampled <- results@ll.is
  is_comparable <- all(is_used) && is_number(sampled) && sampled > -200 * max(subject)
  list(
    origin = "saemix, by stochastic approximation",
    observations = nrow(table),
    # saemix counts a residual variance even in a model that has none.
    parameters = results@npar.est - any(x@model@modeltype != "structural"),
    effects = effects[subject, , drop = FALSE],
    fitted = suppressWarnings(x@model@model(psi, subject, table[model$statements$predictors])),
    # An unbiased estimate of a likelihood is seldom many times too high.
    log_likelihood = if (is_comparable) c(sampled - 5, Inf)
  )
}
