# lme4's fits as peers: see from-peer.R.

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
  if (!length(x@optinfo$optimizer)) {
    refuse_structure("variances that were held in proportion by `optimizer = NULL`")
  }
  group <- groups[[1]][seq_along(x@resp$y)]
  # Those of ranef() can be an iteration ahead of the fit's predictions.
  modes <- split(as.vector(lme4::getME(x, "b")), rep(seq_along(blocks), diff(x@Gp)))
  modes <- do.call(cbind, lapply(modes, matrix, nrow = nlevels(group), byrow = TRUE))
  peer <- list(
    y = lme4::getME(x, "y"),
    group = group,
    estimates = lme4::fixef(x),
    blocks = blocks,
    covariance = covariance,
    sigma2 = if (!lme4::isGLMM(x)) stats::sigma(x)^2,
    observations = length(group),
    parameters = attr(stats::logLik(x), "df"),
    effects = `colnames<-`(modes[as.integer(group), , drop = FALSE], effects),
    fitted = x@resp$mu
  )
  adopt_peer(if (lme4::isNLMM(x)) nlmer_peer(x, peer) else glmer_peer(x, peer))
}

#' Complete the peer for `nlmer()`
#' @param x A `merMod`.
#' @inheritParams adopt_peer
#' @noRd
nlmer_peer <- function(x, peer) {
  if (!setequal(names(peer$estimates), x@resp$pnames)) {
    refuse_structure("covariates on the parameters of an `nlmer()` fit")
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
    # Unlike logLik(), this holds at the residual variance of REML too.
    parts <- x@devcomp$cmp
    deviance <- parts[["ldL2"]] + parts[["pwrss"]] / peer$sigma2 +
      peer$observations * log(2 * pi * peer$sigma2)
    return(c(
      peer,
      list(
        right = linear,
        log_likelihood = -deviance / 2,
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
    peer$fitted <- peer$fitted * x@resp$weights
    peer$right <- call("dbinom", size = quote(.size), prob = mean)
  } else if (family$family == "poisson") {
    peer$right <- call("dpois", mean)
  } else if (startsWith(family$family, "Negative Binomial")) {
    peer <- negative_binomial_peer(x, peer, mean)
  } else {
    refuse_structure("`glmer()`'s ", family$family, " family")
  }
  nodes <- x@devcomp$dims[["nAGQ"]]
  c(
    peer,
    list(
      conditional = -x@resp$aic() / 2,
      origin = paste(
        "lme4's glmer(), by",
        if (nodes > 1) paste(nodes, "nodes") else "Laplace's approximation"
      )
    )
  )
}

#' Give a peer the negative binomial distribution
#' @inheritParams nlmer_peer
#' @param mean Language object.
#' @noRd
negative_binomial_peer <- function(x, peer, mean) {
  name <- utils::tail(make.unique(c(names(peer$estimates), unlist(peer$blocks), "size")), 1)
  size <- stats::setNames(lme4::getME(x, "glmer.nb.theta"), name)
  peer$estimates <- c(peer$estimates, size)
  peer$right <- call("dnbinom", size = as.name(name), mu = mean)
  # Only glmer.nb() estimates the size, and leaves this mark. lme4 counts it either way.
  if (is.null(attr(x, "nevals"))) {
    peer$fixed <- size
    peer$parameters <- peer$parameters - 1
  }
  peer
}
