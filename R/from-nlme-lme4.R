# Fits of nlme and lme4 as ours. Each is first described by a `peer`, a list of:
# * `y`, `group`, and `columns`, a named list of whatever else the right side reads;
# * `right`, the formula's right side, and `home`, where its functions are found;
# * `estimates` of the fixed effects, `blocks` of random effects and their `covariance`;
# * `sigma2` if there is one, and values that are `fixed`;
# * `fitted`, its own predictions without random effects, and its `origin`.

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
  fit <- mixed_fit_at(model, data, ".group", theta)
  same <- function(own) {
    isTRUE(all.equal(own, peer$fitted, tolerance = 1e-6, check.attributes = FALSE))
  }
  if (!is.null(peer$fitted) && !same(predict(fit, level = "population"))) {
    abort(
      "data",
      "The rebuilt model does not give that fit's predictions. ",
      "Have its data changed since it was made?"
    )
  }
  adopt_fit(fit, peer$origin)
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

#' The parts of a peer that nlme's two kinds of fit share
#' @param x An `lme` or `nlme`.
#' @noRd
nlme_structure <- function(x) {
  structure <- x$modelStruct
  if (length(structure$reStruct) > 1) {
    refuse_structure("several levels of grouping")
  }
  if (!is.null(structure$varStruct)) {
    refuse_structure("the variance function ", ticked(class(structure$varStruct)[[1]]))
  }
  if (!is.null(structure$corStruct)) {
    refuse_structure("the correlation structure ", ticked(class(structure$corStruct)[[1]]))
  }
  blocks_of <- function(pattern) {
    names <- nlme::Names(pattern)
    if (inherits(pattern, "pdBlocked")) {
      unlist(lapply(pattern, blocks_of), FALSE)
    } else if (inherits(pattern, "pdDiag")) {
      as.list(names)
    } else if (inherits(pattern, c("pdSymm", "pdLogChol", "pdNatural")) || length(names) == 1) {
      list(names)
    } else {
      refuse_structure("the covariance structure ", ticked(class(pattern)[[1]]))
    }
  }
  list(
    group = x$groups[[1]],
    estimates = nlme::fixef(x),
    blocks = blocks_of(structure$reStruct[[1]]),
    covariance = nlme::pdMatrix(structure$reStruct[[1]]) * x$sigma^2,
    sigma2 = x$sigma^2,
    fixed = if (isTRUE(attr(structure, "fixedSigma"))) c(sigma2 = x$sigma^2),
    y = unname(x$fitted[, 1] + x$residuals[, 1]),
    fitted = x$fitted[, 1]
  )
}

#' The rows of the data that an nlme fit used
#' @inheritParams nlme_structure
#' @param data NULL or a data frame.
#' @noRd
nlme_data <- function(x, data) {
  homes <- c(environment(stats::formula(x)), rev(sys.frames()), globalenv())
  rows <- rownames(x$fitted)
  is_usable <- function(data) is.data.frame(data) && all(rows %in% rownames(data))
  data <- data %||% x[["data"]]
  for (home in homes) {
    data <- data %||% Find(is_usable, list(tryCatch(eval(x$call$data, home), error = identity)))
  }
  if (!is_usable(data)) {
    abort("data", "The data of this fit cannot be found. Give them to `as_latentfim(x, data = )`.")
  }
  plain_data(data)[rows, , drop = FALSE]
}

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.lme <- function(x, data = NULL, ...) {
  # nolint end
  check_no_dots(...)
  if (inherits(x, "glmmPQL")) {
    refuse_structure("the quasi-likelihood of `glmmPQL()`")
  }
  peer <- nlme_structure(x)
  data <- droplevels(nlme_data(x, data))
  design <- function(formula) {
    frame <- stats::model.frame(formula, data)
    stats::model.matrix(
      formula,
      frame,
      contrasts.arg = x$contrasts[intersect(names(x$contrasts), names(frame))]
    )
  }
  random <- lapply(c(stats::formula(x$modelStruct$reStruct[[1]], asList = TRUE)), design)
  predictor <- linear_predictor(
    design(x$terms)[, names(peer$estimates), drop = FALSE],
    do.call(cbind, random)
  )
  adopt_peer(c(
    peer,
    list(
      right = predictor$sum,
      columns = predictor$columns,
      origin = paste("nlme's lme(), by", x$method)
    )
  ))
}

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.nlme <- function(x, data = NULL, ...) {
  # nolint end
  check_no_dots(...)
  peer <- nlme_structure(x)
  data <- nlme_data(x, data)
  formula <- stats::formula(x)
  columns <- as.list(data[setdiff(intersect(all.vars(formula[[3]]), names(data)), names(x$plist))])
  # nlme holds each parameter's model matrices with the rows in the order of the groups.
  unsort <- order(order(peer$group))
  design <- function(part, names) {
    `colnames<-`(
      if (is.matrix(part)) part[unsort, , drop = FALSE] else matrix(1, nrow(data), length(names)),
      names
    )
  }
  definitions <- list()
  for (name in names(x$plist)) {
    fixed <- names(peer$estimates)[x$map$fmap[[name]]]
    random <- colnames(peer$covariance)[unlist(x$map$rmap[[1]][[name]])]
    if (all(c(fixed, random) == name)) {
      next
    }
    # A plain random effect beside covariates belongs to their intercept.
    part <- x$plist[[name]]
    predictor <- linear_predictor(design(part$fixed, fixed), design(part$random[[1]], random))
    definitions[[name]] <- predictor$sum
    columns <- c(columns, predictor$columns)
  }
  adopt_peer(c(
    peer,
    list(
      right = do.call(substitute, list(formula[[3]], definitions)),
      columns = columns,
      home = environment(formula),
      origin = paste("nlme(), by", x$method, "on the linearised model")
    )
  ))
}

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.merMod <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  check_installed("lme4", "Converting this fit")
  groups <- lme4::getME(x, "flist")
  if (length(groups) > 1) {
    refuse_structure("several grouping factors (", ticked(names(groups)), ")")
  }
  blocks <- unname(lme4::getME(x, "cnms"))
  effects <- unlist(blocks)
  if (anyDuplicated(effects)) {
    refuse_structure("two random effects on ", ticked(effects[anyDuplicated(effects)]))
  }
  covariance <- matrix(0, length(effects), length(effects), dimnames = list(effects, effects))
  for (block in lme4::VarCorr(x)) {
    covariance[rownames(block), colnames(block)] <- block
  }
  is_binomial <- lme4::isGLMM(x) && stats::family(x)$family == "binomial"
  if (!is_binomial && any(x@resp$weights != 1)) {
    refuse_structure("prior weights")
  }
  peer <- list(
    y = lme4::getME(x, "y"),
    group = groups[[1]][seq_along(x@resp$y)],
    estimates = lme4::fixef(x),
    blocks = blocks,
    covariance = covariance,
    sigma2 = if (!lme4::isGLMM(x)) stats::sigma(x)^2
  )
  adopt_peer(if (lme4::isNLMM(x)) nlmer_peer(x, peer) else glmer_peer(x, peer))
}

#' Complete the peer for `nlmer()`
#' @param x A `merMod`.
#' @inheritParams adopt_peer
#' @noRd
nlmer_peer <- function(x, peer) {
  if (!setequal(names(peer$estimates), x@resp$pnames)) {
    refuse_structure("covariate effects in an `nlmer()` fit")
  }
  curve <- x@resp$nlmod
  if (callee(curve) == "~") {
    curve <- curve[[2]]
  }
  variables <- setdiff(all.vars(curve), x@resp$pnames)
  values <- mget(variables, x@resp$nlenv, ifnotfound = list(NULL))
  c(
    peer,
    list(
      right = curve,
      columns = Filter(length, values),
      home = parent.env(x@resp$nlenv),
      origin = "lme4's nlmer(), by Laplace's approximation"
    )
  )
}

#' Complete the peer for `lmer()` and `glmer()`
#' @inheritParams nlmer_peer
#' @noRd
glmer_peer <- function(x, peer) {
  # With one grouping factor, each term's columns of Z add up to the term's own column.
  by_effect <- lapply(lme4::getME(x, "Ztlist"), function(part) {
    as.vector(rep(1, nrow(part)) %*% part)
  })
  predictor <- linear_predictor(
    lme4::getME(x, "X"),
    `colnames<-`(do.call(cbind, by_effect), unlist(peer$blocks))
  )
  peer$columns <- c(predictor$columns, list(.offset = lme4::getME(x, "offset")))
  linear <- call("+", predictor$sum, quote(.offset))
  if (!lme4::isGLMM(x)) {
    return(c(
      peer,
      list(
        right = linear,
        origin = paste("lme4's lmer(), by", if (lme4::isREML(x)) "REML" else "ML")
      )
    ))
  }
  family <- stats::family(x)
  mean <- switch(
    family$link,
    logit = call("plogis", linear),
    probit = call("pnorm", linear),
    cloglog = bquote(1 - exp(-exp(.(linear)))),
    log = call("exp", linear),
    sqrt = call("^", linear, 2),
    identity = linear,
    refuse_structure("the ", family$link, " link")
  )
  if (family$family == "binomial") {
    peer$columns$.size <- x@resp$weights
    if (
      any(x@resp$weights != x@resp$n & x@resp$n > 1) ||
        any(abs(peer$y * x@resp$weights - round(peer$y * x@resp$weights)) > 1e-6)
    ) {
      refuse_structure("prior weights that are not numbers of trials")
    }
    peer$y <- round(peer$y * x@resp$weights)
    peer$right <- call("dbinom", size = quote(.size), prob = mean)
  } else if (family$family == "poisson") {
    peer$right <- call("dpois", mean)
  } else if (startsWith(family$family, "Negative Binomial")) {
    peer$estimates <- c(peer$estimates, size = lme4::getME(x, "glmer.nb.theta"))
    peer$right <- call("dnbinom", size = quote(size), mu = mean)
  } else {
    refuse_structure("`glmer()`'s ", family$family, " family")
  }
  nodes <- x@devcomp$dims[["nAGQ"]]
  c(
    peer,
    list(
      origin = paste(
        "lme4's glmer(), by",
        if (nodes > 1) paste(nodes, "nodes") else "Laplace's approximation"
      )
    )
  )
}
