# Converting flexmix's and mixtools' mixtures of regressions to mixed models with latent classes.

#' A mixture of regressions at its estimates
#' @param peer List: the response `y`, the model matrix `x`, `family`, and any `group`, `offset` and
#'   `size`; a `recipe`; with a column per class, the `coefficients` and the `odds`, whose rows go
#'   with a column of ones and those of `concomitants`; `sigma2` by class; and the names that
#'   `vary`.
#' @param source List: see `finish_conversion()`.
#' @noRd
convert_regressions <- function(peer, source) {
  values <- rbind(`rownames<-`(peer$coefficients, colnames(peer$x)), sigma2 = peer$sigma2)
  order <- order(values[peer$vary[[1]], ])
  count <- length(order)
  linear <- linear_predictor(peer$x, peer$x[, 0, drop = FALSE])
  sum <- if (is.null(peer$offset)) linear$sum else call("+", linear$sum, quote(.offset))
  right <- switch(
    peer$family,
    gaussian = sum,
    poisson = bquote(dpois(exp(.(sum)))),
    binomial = bquote(dbinom(.size, plogis(.(sum))))
  )
  extra <- compact(list(.group = peer$group, .offset = peer$offset, .size = peer$size))
  data <- list2DF(c(list(.response = c(peer$y)), extra, linear$columns, peer$concomitants))
  membership <- if (length(peer$concomitants)) {
    stats::reformulate(backquote(names(peer$concomitants)))
  }
  model <- mixed_model(
    stats::as.formula(call("~", quote(.response), right), env = baseenv()),
    stats::setNames(rowMeans(peer$coefficients), colnames(peer$x)),
    random = NULL,
    classes = latent_classes(count, peer$vary, membership)
  )
  group <- if (length(peer$group)) ".group"
  parameters <- bind_data(model, data, group)$parameters
  theta <- numeric(length(parameters$term))
  for (class in seq_len(count)) {
    at <- class_positions(parameters, class)
    theta[at] <- values[names(at), order[[class]]]
  }
  odds <- peer$odds[, order, drop = FALSE] - peer$odds[, order[[count]]]
  weights <- exp(odds[1, ]) / sum(exp(odds[1, ]))
  theta[is.na(parameters[["plain"]])] <- c(weights[-count], odds[-1, -count])
  fit <- mixed_fit_at(model, data, group, stats::setNames(theta, parameters$term))
  fit$model$data_rules$recipe <- peer$recipe
  finish_conversion(fit, source)
}

#' A flexmix fit with regressors, groups or concomitant variables
#' @param x A `flexmix` that `check_flexmix()` has passed.
#' @noRd
convert_flexmix_regressions <- function(x) {
  driver <- x@model[[1]]
  if (class(driver)[[1]] != "FLXMRglm" || length(x@weights)) {
    refuse_structure("flexmix's regressions with weights or with a component of excess zeros")
  }
  concomitants <- x@concomitant@x
  if (!class(x@concomitant)[[1]] %in% c("FLXP", "FLXPconstant", "FLXPmultinom")) {
    refuse_structure("flexmix's concomitant model ", ticked(class(x@concomitant)))
  }
  if (any(concomitants[, 1] != 1)) {
    refuse_structure("concomitant variables without an intercept")
  }
  parts <- lapply(x@components, `[[`, 1)
  parameter <- function(name) unlist(lapply(parts, function(part) part@parameters[[name]]))
  subject <- if (length(x@group)) match(x@group, unique(x@group)) else seq_len(nrow(driver@y))
  odds <- if (ncol(concomitants) > 1) x@concomitant@coef else t(log(x@prior))
  others <- concomitants[subject, -1, drop = FALSE]
  is_gaussian <- driver@family == "gaussian"
  peer <- list(
    y = driver@y[, 1],
    x = driver@x,
    family = driver@family,
    group = if (length(x@group)) x@group,
    offset = if (any(driver@offset != 0)) driver@offset,
    size = if (driver@family == "binomial") rowSums(driver@y),
    coefficients = matrix(parameter("coef"), ncol(driver@x)),
    sigma2 = if (is_gaussian) parameter("sigma")^2,
    odds = odds,
    concomitants = stats::setNames(matrix_columns(others), make.names(colnames(others), TRUE)),
    vary = c(colnames(driver@x), if (is_gaussian) "sigma2"),
    recipe = list(matrices = list(flexmix_recipe(driver)), others = list(.size = 1))
  )
  densities <- vapply(parts, function(part) c(part@logLik(driver@x, driver@y)), driver@y[, 1] + 0)
  priors <- exp(concomitants %*% odds)
  joint <- rowsum(densities, subject) + log(priors / rowSums(priors))
  top <- do.call(pmax, matrix_columns(joint))
  source <- list(
    origin = "flexmix's EM",
    observations = nrow(driver@y),
    parameters = x@df,
    log_likelihood = sum(top + log(rowSums(exp(joint - top))))
  )
  convert_regressions(peer, source)
}

#' How to make a flexmix model's matrix from new data, as `matrix_recipe()` gives it
#' @param driver A `FLXMRglm`.
#' @noRd
flexmix_recipe <- function(driver) {
  terms <- stats::delete.response(driver@terms)
  list(
    terms = without_environment(terms),
    captured = capture(attr(terms, "predvars"), environment(terms)),
    levels = driver@xlevels,
    contrasts = driver@contrasts,
    prefix = ""
  )
}

#' A fit of mixtools' `regmixEM()`
#' @param x A `mixEM`.
#' @param held The argument.
#' @noRd
convert_regmix <- function(x, held) {
  warn_ignored(if (!is.null(held)) "held", "`regmixEM()` holds no values")
  count <- length(x$lambda)
  names <- rownames(as.matrix(x$beta))
  variances <- rep_len(x$sigma * (x[["scale"]] %||% 1), count)^2
  vary <- c(if (is.matrix(x$beta)) names, if (length(c(x$sigma, x[["scale"]])) > 1) "sigma2")
  peer <- list(
    y = x$y,
    x = `colnames<-`(x$x, names),
    family = "gaussian",
    coefficients = matrix(x$beta, length(names), count),
    sigma2 = variances,
    odds = t(log(x$lambda)),
    vary = vary
  )
  source <- list(origin = "mixtools' EM", observations = length(x$y), log_likelihood = x$loglik)
  convert_regressions(peer, source)
}
