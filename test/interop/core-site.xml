<?xml version="1.0"?>
<!-- Hadoop's shell does not start without this file. Every setting is the default. -->
<configuration/>
